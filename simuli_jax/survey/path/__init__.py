"""The vehicle's path: from its sweeps, its IMU and its satellite fixes, and which way is up."""
