"""TOML in, resolved TOML out."""
