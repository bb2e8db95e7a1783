"""Recorded drives, and one reader per format."""
