"""What happens to the Gaussians between steps: they are relocated, anchored, pruned and paved."""
