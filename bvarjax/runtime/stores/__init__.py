"""Where kept draws go."""
