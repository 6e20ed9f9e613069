"""Users' own models, as Python classes and as programs, and the checks on them."""
