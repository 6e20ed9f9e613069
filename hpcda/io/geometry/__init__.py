"""Where the values of a stored variable lie: its coordinates, its map projection and its mask."""
