"""Labelled forecasts, in the units that people publish."""
