"""Steps of coordinate ascent, for variational Bayes."""
