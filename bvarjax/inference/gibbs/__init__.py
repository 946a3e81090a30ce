"""Markov chains: a sweep is a tuple of moves over one position."""
