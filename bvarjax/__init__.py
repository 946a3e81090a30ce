"""Large Bayesian vector autoregressions in JAX."""
