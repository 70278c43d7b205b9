"""Uncertain inputs, apart from any case: their keys, samples, fitted distributions and scenario reduction."""
