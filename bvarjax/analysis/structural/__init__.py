"""Shocks, their identification and their effects."""
