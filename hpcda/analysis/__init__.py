"""Ensemble analyses, localization and inflation."""
