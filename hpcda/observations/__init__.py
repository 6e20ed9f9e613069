"""The observation table, operators and quality control."""
