"""Errors, checks of arguments, limits, atomic files and stored settings."""
