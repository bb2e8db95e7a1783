"""Cameras, LiDARs, and the tiling of their rays."""
