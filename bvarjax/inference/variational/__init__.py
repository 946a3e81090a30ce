"""Variational Bayes by coordinate ascent."""
