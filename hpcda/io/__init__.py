"""Files: netCDF ensembles, observation formats and results."""
