"""Geometry: coordinates, distance and interpolation weights."""
