"""The vehicle's path, from its sweeps."""
