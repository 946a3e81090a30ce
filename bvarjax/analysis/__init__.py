"""What is computed from draws, once for every model."""
