"""Dates, periods and frequencies."""
