"""Forecasts, scenarios and nowcasts."""
