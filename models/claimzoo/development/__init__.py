"""Loss development: reserves from triangles of paid and reported losses."""
