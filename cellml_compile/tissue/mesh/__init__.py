"""A tissue on a mesh: its parts, its finite elements and their correction."""
