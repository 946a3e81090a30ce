"""Plots and small charts."""
