"""``hpcda tune``: search for the settings that give the smallest error."""
