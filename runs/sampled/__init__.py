"""Runs over many days: weighted scenarios, and a committed plan on days that it did not expect."""
