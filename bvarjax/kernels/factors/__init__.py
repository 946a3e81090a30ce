"""Updates of a factor model for the errors."""
