"""Priors under which the coefficients are independent, given their variances."""
