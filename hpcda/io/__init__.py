"""Files: ensembles, their grids and levels, observation formats and results."""
