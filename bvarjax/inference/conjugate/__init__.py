"""Posteriors that have a closed form, given the hyperparameters."""
