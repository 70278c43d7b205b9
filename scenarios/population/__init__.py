"""Many differing followers from one table of a case: drawn with a seed, or read from a file with a row for each."""
