"""Poses, trajectories and spherical harmonics."""
