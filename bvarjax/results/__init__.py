"""A fit's `Estimates`, `Forecast` and `Structural`: draws with labels and units."""
