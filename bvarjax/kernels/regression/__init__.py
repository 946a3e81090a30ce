"""Draws of regression coefficients, and of the values that they are fitted to."""
