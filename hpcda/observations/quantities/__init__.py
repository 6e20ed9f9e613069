"""The quantities that can be observed, and how each follows from what a model stores."""
