"""The report: figures and words, drawn from a record alone."""
