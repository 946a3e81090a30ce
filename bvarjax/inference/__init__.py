"""Engines that turn a prior, a covariance and data into draws."""
