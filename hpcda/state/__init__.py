"""What the members hold: variables, their levels, masks and transforms."""
