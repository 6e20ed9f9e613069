"""What `analyse`, `run` and `perturb` do, apart from parsing and printing."""
