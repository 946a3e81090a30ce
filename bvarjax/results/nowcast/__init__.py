"""Nowcasts, updates and news."""
