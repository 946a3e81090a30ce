"""Priors on the coefficients, one a file."""
