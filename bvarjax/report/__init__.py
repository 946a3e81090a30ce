"""Plots of labelled results."""
