"""Meshes as users have them. `reading.read_mesh` gives a checked `mesh.Mesh`."""
