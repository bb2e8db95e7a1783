"""What is learned: Gaussians, actors, sky and sensor corrections."""
