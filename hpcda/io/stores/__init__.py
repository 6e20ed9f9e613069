"""A model's own netCDF files as an ensemble: described once, read and written in pieces."""
