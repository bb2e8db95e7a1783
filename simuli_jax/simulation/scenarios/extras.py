"""The keys that add what the drive did not have: assets, weather, the sun and sensors' flaws."""

import colorsys
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from simuli_jax.io.yaml_json import Fields
from simuli_jax.simulation import conditions
from simuli_jax.simulation.assets.asset import Asset
from simuli_jax.simulation.assets.loading import load_asset
from simuli_jax.simulation.assets.stock import STOCK
from simuli_jax.simulation.scattering import Stray
from simuli_jax.simulation.simulator import Simulator

KEYS = ("weather", "sun", "flaws", "scatter")
ASSET_KEYS = ("asset", "colour", "label", "height", "up", "ahead")
_MOST_STRAYS = 100  # of one group


def asset_of(f: Fields, name: str | None = None, colour: Any = None) -> Asset:
    """By its keys; or with this one of several assets and colours."""
    name = name or f.text("asset")
    is_stock = name.lower() in STOCK
    words: dict[str, Any] = {key: f.text(key) for key in ("label", "up", "ahead") if key in f}
    return load_asset(
        name if is_stock else Fields({"asset": name}, f.path).file("asset"),
        colour=f.raw("colour", None) if colour is None else colour,
        height=f.number("height") if "height" in f else None,
        **words,
    )


def with_conditions(simulator: Simulator, f: Fields, seed: int) -> Simulator:
    """What is random follows the scenario's seed, unless it has its own."""
    seed %= 2**31
    if "weather" in f:
        (own := f.part("weather")).allow("visibility", "rain", "seed")
        is_clear = own.text("visibility", "clear").lower() == "clear"
        visibility = math.inf if is_clear else own.number("visibility")
        numbers: tuple[Any, ...] = visibility, own.number("rain", 0), own.number("seed", seed)
        simulator = conditions.weather(simulator, *numbers)
    if "sun" in f:
        (own := f.part("sun")).allow("azimuth_degrees", "elevation_degrees", "shade")
        azimuth, elevation = (
            math.radians(own.number(f"{key}_degrees")) for key in ("azimuth", "elevation")
        )
        simulator = conditions.sun(simulator, azimuth, elevation, own.number("shade"))
    for name, own in f.named_parts("flaws").items():
        flaws = {key.strip().lower(): own.number(key.strip()) for key in own}
        simulator = conditions.flaws(simulator, name, **{"seed": seed} | flaws)
    return simulator


def strays_of(f: Fields, rng: np.random.Generator) -> Iterator[Stray]:
    """By `scatter`. Each actor of a group draws from its lists for itself."""
    for group, own in f.named_parts("scatter").items():
        own.allow(*ASSET_KEYS, "count", "distance", "yaw_degrees", "speed")
        if (count := own.number("count", 1)) not in range(_MOST_STRAYS + 1):
            own.fail(f"must be a whole number from 0 to {_MOST_STRAYS}", "count")
        distances, speeds = _span(own, "distance", [6, 40], 0), _span(own, "speed", 0, 0)
        turns = np.radians(_span(own, "yaw_degrees", 0, -np.inf))
        for number in range(1, int(count) + 1):
            asset = asset_of(own, _one_of(own, "asset", rng), _colour(own, rng))
            turn, speed = rng.uniform(*turns), rng.uniform(*speeds)
            yield Stray(f"{group}_{number}", asset, distances, turn, speed)


def _span(f: Fields, key: str, default: Any, least: float) -> tuple[float, float]:
    numbers = f.numbers(key, None, default).tolist()
    if len(numbers) not in (1, 2) or not least <= numbers[0] <= numbers[-1]:
        f.fail("must be a number, or the least and the greatest" + ", from 0" * (not least), key)
    return numbers[0], numbers[-1]


def _one_of(f: Fields, key: str, rng: np.random.Generator) -> str:
    words = words if isinstance(words := f.raw(key), list) else [words]
    if not words or not all(isinstance(word, str) for word in words):
        f.fail("must be a word, or a list of words", key)
    return words[rng.integers(len(words))].strip()


def _colour(f: Fields, rng: np.random.Generator) -> Any:
    """`any` is as on the road: mostly white, grey or black."""
    if "colour" not in f or (word := _one_of(f, "colour", rng)).lower() != "any":
        return word if "colour" in f else None
    hue, saturation, value, chance = rng.random(4)
    if chance < 0.55:
        return colorsys.hsv_to_rgb(hue, 0.05 * saturation, 0.1 + 0.85 * value)
    return colorsys.hsv_to_rgb(hue, 0.35 + 0.5 * saturation, 0.25 + 0.5 * value)
