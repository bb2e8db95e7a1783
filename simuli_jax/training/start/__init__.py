"""The first scene, from a log's training frames."""
