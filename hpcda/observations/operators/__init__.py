"""Observation operators: how the members predict each kind of observation.

``registry`` lists them, ``sampling`` reads the state at the observations' places, and each other
file builds one kind of operator from such samples.
"""
