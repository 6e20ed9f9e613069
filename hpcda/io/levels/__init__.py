"""Find the vertical coordinates of a model's variables, and compute them from its files."""
