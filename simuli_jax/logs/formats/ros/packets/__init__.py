"""A spinning LiDAR's raw packets, as range images with every ray that was fired."""
