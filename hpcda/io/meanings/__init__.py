"""Give the variables of a store their meaning, from the settings and the model's convention."""
