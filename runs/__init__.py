"""The studies that a user starts, their results, and the run folders that keep them."""
