"""Variational and hybrid methods: covariances as operators, cost functions, minimisers."""
