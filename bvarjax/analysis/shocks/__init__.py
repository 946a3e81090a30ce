"""Ways to tell structural shocks from a VAR's errors. Each shock has a size of one SD."""
