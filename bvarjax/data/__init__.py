"""Files, dates, transformations and the bundled data."""
