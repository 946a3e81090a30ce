"""Labelled responses and decompositions."""
