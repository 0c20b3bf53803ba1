"""Pictures of triangles and their reserves."""
