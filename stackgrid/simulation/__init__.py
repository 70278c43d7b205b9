"""A committed plan against the true day: outages replayed step by step, and recourse on days that differ."""
