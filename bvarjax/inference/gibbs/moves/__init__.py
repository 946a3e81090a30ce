"""The moves that sweeps are made of."""
