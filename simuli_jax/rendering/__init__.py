"""The native kernels, their plain-JAX twins, and cameras and LiDARs on top."""
