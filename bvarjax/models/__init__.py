"""The models that users fit, alone, in batches or inside their own JAX code."""
