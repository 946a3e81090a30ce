"""Variances that move over time, fat tails and serial correlation."""
