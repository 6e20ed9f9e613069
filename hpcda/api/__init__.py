"""The analysis of arrays in memory, and the test of a model. hpcda exports the public names."""
