"""GRIB 1 and 2 as a store: its bytes, its fields through ecCodes, and their layout as variables."""
