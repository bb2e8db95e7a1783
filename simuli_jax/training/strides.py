"""Training at full size for the cost of a small image.

A step takes every `stride`-th pixel of an image, across and down. Which pixel of each square it
takes is its `phase`, and an image comes with another one in each epoch.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import PIL.Image
from flax import struct
from jaxtyping import Float, UInt8

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.logs.images import shrunk
from simuli_jax.logs.log import Frame, Image
from simuli_jax.rendering.operations import SSIM_WINDOW
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rays import Scan

# Where whole images would take more, each keeps only its next few phases, and is decoded again.
PHASE_CACHE_BYTES = 1 << 30


def stride_of(camera: Camera, step_pixels: int) -> int:
    """The least that leaves no more pixels than that, so long as SSIM's window fits."""
    (height, width), stride = camera.shape, 1
    while 0 < step_pixels < (height // stride) * (width // stride):
        stride += 1
    return max(1, min(stride, min(height, width) // SSIM_WINDOW))


def coarse_camera(camera: Camera, stride: int) -> Camera:
    """With a pixel for each square."""
    return dataclasses.replace(camera, downscale=camera.downscale * stride)


def coarse_image(image: Image, camera: Camera, stride: int) -> Image:
    """The mean of each square, which is valid only if all of it is. What is not, is black."""
    height, width = image.valid.shape
    valid = shrunk(image.valid, Camera(camera.lens, width, height, downscale=stride))
    colours = np.asarray(PIL.Image.fromarray(image.colours).reduce(stride))
    return Image(colours[: valid.shape[0], : valid.shape[1]] * valid[..., None], valid)


class Shift(struct.PyTreeNode):
    """From the middles of the squares to one phase's pixels.

    Every phase so shares one scan and its tiling. The rays keep their squares' times, which are
    off by a few rows' readout: under a millimetre of travel.
    """

    slopes: Sequence[Float[AnyArray, "rays 3"]]  # of the directions, over a square across and down
    # How far those steps move a flat chart's rays on the whole. The tiling goes with them.
    steps: Float[AnyArray, "2 2"]
    steepest: Float[AnyArray, ""]  # no step turns a ray further from there, in radians
    squares: Float[AnyArray, "2"]  # across and down

    @classmethod
    def none(cls, coarse: Camera, scan: Scan) -> Shift:
        pixels = np.moveaxis(np.indices(coarse.shape, float)[::-1], 0, -1).reshape(-1, 2)
        ends = [[coarse.rays_at(pixels + s).directions for s in (d, -d)] for d in np.eye(2) / 4]
        across, down = (np.nan_to_num(2 * (a - b)).astype(np.float32) for a, b in ends)
        rest, steps = np.stack([across, down]), np.zeros((2, 2), np.float32)
        if not scan.is_cycled:
            xy, z = np.split(scan.rays.directions, [2], axis=1)
            rest = (rest[..., :2] - xy / z * rest[..., 2:]) / z
            steps = (rest.min(1) + rest.max(1)) / 2
            rest = rest - steps[:, None]
        squares = (rest**2).sum(2).max(0) + abs(rest.prod(0).sum(1))
        # The chart is not linear in a direction, which adds up to a step squared.
        steepest = np.sqrt(squares.max()) + 4 * (steps**2).sum()
        return cls((across, down), steps, np.float32(steepest), np.zeros(2, np.float32))

    def to(self, phase: int, stride: int) -> Shift:
        squares = (np.array(divmod(phase, stride)[::-1]) + 0.5) / stride - 0.5
        return self.replace(squares=squares.astype(np.float32))

    def applied(self, scan: Scan) -> tuple[Scan, Float[AnyArray, ""]]:
        """Also gives how far its rays then point from those that were tiled."""
        x, y = self.squares
        directions = scan.rays.directions + x * self.slopes[0] + y * self.slopes[1]
        rays = scan.rays.replace(directions=directions)
        tiling = scan.tiling if scan.is_cycled else scan.tiling.moved(self.squares @ self.steps)
        return scan.replace(rays=rays, tiling=tiling), self.steepest * (x * x + y * y) ** 0.5


class Phases:
    """The pixels of each image's phases. `read` gives an image at full size."""

    def __init__(
        self,
        frames: Sequence[Frame],
        coarse: Mapping[str, Camera],
        strides: Mapping[str, int],
        read: Callable[[Frame], Image],
        seed: int,
    ) -> None:
        self._strides, self._read = strides, read
        size = sum(3 * int(np.prod(coarse[frame.sensor].shape)) for frame in frames)
        self._kept = max(1, PHASE_CACHE_BYTES // max(size, 1))
        rng = np.random.default_rng(seed)
        self._orders = {frame: rng.permutation(strides[frame.sensor] ** 2) for frame in frames}
        self._blocks: dict[Frame, tuple[int, list[np.ndarray]]] = {}

    def of(self, frame: Frame, epoch: int) -> tuple[int, UInt8[np.ndarray, "height width 3"]]:
        """The phase, and its pixels."""
        order = self._orders[frame]
        block, place = divmod(epoch % len(order), self._kept)
        kept = self._blocks.get(frame)
        if not kept or kept[0] != block:
            kept = self.keep(frame, self._read(frame), block)
        return int(order[epoch % len(order)]), kept[1][place]

    def keep(self, frame: Frame, image: Image, block: int = 0) -> tuple[int, list[np.ndarray]]:
        stride = self._strides[frame.sensor]
        height, width = (length // stride for length in image.valid.shape)
        # As items of three bytes, which NumPy picks several times as fast.
        pixels = np.ascontiguousarray(image.colours).view("V3")
        phases = self._orders[frame][block * self._kept :][: self._kept]
        parts = (pixels[y::stride, x::stride] for y, x in (divmod(p, stride) for p in phases))
        kept = block, [part[:height, :width].copy().view(np.uint8) for part in parts]
        self._blocks[frame] = kept
        return kept
