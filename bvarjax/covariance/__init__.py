"""Error covariances, one a file."""
