"""Priors that give the posterior a closed form."""
