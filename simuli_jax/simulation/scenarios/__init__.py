"""Edits from a file. docs/scenarios.md describes the format."""

from simuli_jax.simulation.scenarios.applying import apply_scenario
from simuli_jax.simulation.scenarios.files import FORMAT_VERSION, Scenario, load_scenario

__all__ = ["FORMAT_VERSION", "Scenario", "apply_scenario", "load_scenario"]
