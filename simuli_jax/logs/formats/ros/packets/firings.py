"""What each maker's decoder gives. A *firing* is one shot of every laser, or a sweep's column."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, UInt8

from simuli_jax.errors import SimuliError
from simuli_jax.sensors.rays import Rays

type Packets = UInt8[np.ndarray, "packets bytes"]
_JUMP = 0.01  # turns


class NeedsCalibration(SimuliError):
    """The packets could be decoded with a file that the bag does not hold."""


class Firings(NamedTuple):
    rays: Rays  # [beams, firings], top beam first, with times after their own packet's clock
    ranges: Float[np.ndarray, "beams firings"]  # of the strongest echo; zero for none
    intensities: Float[np.ndarray, "beams firings"]
    fired: Bool[np.ndarray, " firings"] | bool = True


class Decoder(Protocol):
    """Angles of the head are in turns, and grow as it turns clockwise."""

    model: str
    size: int  # of a packet, in bytes
    per_packet: int  # firings
    clock_wraps: float  # after so many seconds
    lateness: float  # the seconds from a packet's first firing to its stamp, at the least
    window: tuple[float, float] | None  # where it starts to fire and for how far, if it says
    guess: str  # about its beams, for want of a calibration

    def accepts(self, packets: Packets) -> Bool[np.ndarray, " packets"]:
        """Which are sound, and of the same model and mode as the first."""

    def heads(
        self, packets: Packets
    ) -> tuple[Float[np.ndarray, " packets"], Float[np.ndarray, " packets"]]:
        """The head's angle and the sensor's clock at each packet's first firing."""

    def firings(self, packets: Packets) -> Firings: ...


def field(data: UInt8[np.ndarray, "*n bytes"], offset: int, kind: str) -> np.ndarray:
    """A little-endian number at the same place in each row."""
    size = np.dtype(kind).itemsize
    return np.ascontiguousarray(data[..., offset : offset + size]).view(f"<{kind}")[..., 0]


def before_a_jump(heads: Float[np.ndarray, "packets n"]) -> Bool[np.ndarray, "packets n"]:
    """A head that fires in only part of its turn may skip the rest in the middle of a packet.

    The packet's clock then says nothing of the firings after that.
    """
    return np.logical_and.accumulate(np.diff(heads, prepend=heads[:, :1]) % 1 < _JUMP, axis=1)


def turned(rays: Rays, turns: Float[np.ndarray, " columns"]) -> Rays:
    """Where the head carries these rays, of one column or of as many, in so many turns."""
    cos, sin = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)

    def about_z(vectors: np.ndarray) -> np.ndarray:
        x, y, z = np.moveaxis(vectors, -1, 0)
        return np.stack(np.broadcast_arrays(cos * x + sin * y, cos * y - sin * x, z), axis=-1)

    return Rays(about_z(rays.origins), about_z(rays.directions), rays.times + 0 * turns)
