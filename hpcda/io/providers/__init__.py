"""Observation files: each format's reader, and the results file."""
