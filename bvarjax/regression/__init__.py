"""From the user's data to the regressors, and back."""
