"""`Fit`, `Forecast` and `Structural`: draws with labels and units."""
