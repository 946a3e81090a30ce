"""The stages between the data and the panel that the VAR describes."""
