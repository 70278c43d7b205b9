"""Who decides: the leader, its followers, their messages, strategies and devices."""
