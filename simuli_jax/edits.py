"""Edits. Each takes a simulator and gives a new one; cameras, LiDARs and boxes all follow."""

from simuli_jax.driving.traffic import react
from simuli_jax.simulation.conditions import flaws, sun, weather
from simuli_jax.simulation.edits import copy, follow, move, remove, reroute, retime, shift_lane
from simuli_jax.simulation.inserting import insert

__all__ = [
    "copy",
    "flaws",
    "follow",
    "insert",
    "move",
    "react",
    "remove",
    "reroute",
    "retime",
    "shift_lane",
    "sun",
    "weather",
]
