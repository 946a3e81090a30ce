"""Closed forms under conjugate priors."""
