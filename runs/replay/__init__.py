"""The hour-stepping simulator: committed schedules, met by outages."""
