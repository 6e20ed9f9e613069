"""Inflation and relaxation, fixed or estimated from the innovations."""
