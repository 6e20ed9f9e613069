"""A model's own files as an ensemble: described once, then read and written in pieces.

``store.py`` says what a format must provide, and ``formats.py`` lists the formats. The other
modules recognise grids, levels and times, and move values, without knowing any format.
"""
