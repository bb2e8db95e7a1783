"""Things that can be inserted as actors: stock ones, meshes and splat files."""
