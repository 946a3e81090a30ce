"""Out-of-sample forecasts from many origins, and their scores."""
