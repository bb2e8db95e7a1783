"""Edits. Each takes a simulator and gives a new one; cameras, LiDARs and boxes all follow."""

from simuli_jax.driving.traffic import react
from simuli_jax.simulation.edits import copy, follow, move, remove, reroute, retime, shift_lane

__all__ = ["copy", "follow", "move", "react", "remove", "reroute", "retime", "shift_lane"]
