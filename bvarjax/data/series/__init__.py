"""What a series is: its level, its transformation and its unit."""
