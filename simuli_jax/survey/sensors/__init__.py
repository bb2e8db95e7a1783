"""Beams, timing and the own vehicle, as the data shows them."""
