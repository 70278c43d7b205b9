"""Uncertain inputs: forecast errors, histories, their fitted distributions, and samples of them."""
