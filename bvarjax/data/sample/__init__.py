"""From a table to the values that are fitted."""
