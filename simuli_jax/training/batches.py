"""A log's training frames, as batches."""

import functools
import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int, Int8, UInt8

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.io.prefetch import ahead
from simuli_jax.logs.log import Frame, Image, Log, Sweep
from simuli_jax.rendering.frames import FrameRequest
from simuli_jax.rendering.operations import SSIM_WINDOW, whole_windows
from simuli_jax.survey.free_space import FreeSpace
from simuli_jax.training import novelty
from simuli_jax.training.config import Config
from simuli_jax.training.requests import Requests
from simuli_jax.training.sky_mask import RayEnds, sky_mask_of
from simuli_jax.training.strides import Phases, Shift
from simuli_jax.training.training_frames import TrainingFrames

# Frames beyond this are decoded again each time, so a longer log needs no more memory. Sweeps are
# far slower to decode for their size, so images cannot take their room.
IMAGE_CACHE_BYTES, SWEEP_CACHE_BYTES = 2 << 30, 1 << 30
_BATCHES_AHEAD = 4
_NOISY_STRIDE = 3  # with a smaller one, the means of squares are no better than a phase
_CLOUDS_KEPT = 256


class ImageExample(struct.PyTreeNode):
    request: FrameRequest
    colours: UInt8[AnyArray, "height width 3"]
    valid: Bool[AnyArray, "height width"]
    windows: Bool[AnyArray, "height-10 width-10"]  # SSIM windows that are valid throughout
    sky_mask: Int8[AnyArray, "height width"]  # as `sky_mask_of` gives it
    shift: Shift | None = None  # of the request's rays, to the pixels that `colours` are of


class SweepExample(struct.PyTreeNode):
    request: FrameRequest
    ranges: Float[AnyArray, "beams columns"]
    intensities: Float[AnyArray, "beams columns"]
    valid: Bool[AnyArray, "beams columns"]
    lidar: int = struct.field(pytree_node=False)


class Batch(struct.PyTreeNode):
    image: ImageExample | None
    sweep: SweepExample | None


class TrainingData(TrainingFrames):
    """Also keeps the frames that it has decoded, as far as there is room."""

    def __init__(self, log: Log, config: Config) -> None:
        super().__init__(log, config.step_pixels)
        for name, camera in log.drive.cameras.items():
            if min(camera.shape) < SSIM_WINDOW:
                raise SimuliError(f"{name}: images under {SSIM_WINDOW} pixels a side cannot train")
        self.requests = Requests(self.drive, self.strides)
        strided = [frame for frame in self.images if frame.sensor in self.requests.shifts]
        cameras = self.drive.cameras
        self._phases = Phases(strided, cameras, self.strides, self._full_image, config.seed)
        self._config = config
        self._cache: dict[Frame, Any] = {}
        self._room = {ImageExample: IMAGE_CACHE_BYTES, SweepExample: SWEEP_CACHE_BYTES}
        self._lock = threading.Lock()
        self._usual_masks: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        constants = jax.tree.leaves((self.requests.camera_scans, self.requests.shifts))
        self._constants = {*map(id, constants)}
        self._novelties = [novelty.novelties(self.drive, own) for own in (self.sweeps, self.images)]
        self._turns = functools.lru_cache(8)(self._shuffled)
        self.free_space = functools.lru_cache(_CLOUDS_KEPT)(self._free_space)
        self._ray_ends = functools.lru_cache(_CLOUDS_KEPT)(
            lambda sweep: RayEnds.of(self.sweep(sweep), sweep.motion)
        )

    def example(self, frame: Frame) -> Any:
        """An `ImageExample` or a `SweepExample`, of NumPy arrays. An image is coarse."""
        if frame in self._cache:
            return self._cache[frame]
        if frame.sensor in self.drive.cameras:
            image = self._coarse(frame, full := self._full_image(frame))
            if frame.sensor in self.requests.shifts:
                self._phases.keep(frame, full)
            masks = (*self._masks(frame.sensor, image.valid), self._sky_mask(frame))
            example: Any = ImageExample(self.requests.of_image(frame), image.colours, *masks)
        else:
            sweep, lidar = super().sweep(frame), list(self.drive.lidars).index(frame.sensor)
            request = self.requests.of_sweep(frame, sweep.rays)
            example = SweepExample(request, sweep.ranges, sweep.intensities, sweep.valid, lidar)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(example) if not self.is_constant(leaf))
        with self._lock:
            if frame not in self._cache and size <= self._room[type(example)]:
                self._cache[frame] = example
                self._room[type(example)] -= size
        return example

    def in_epoch(self, frame: Frame, epoch: int, is_coarse: bool = False) -> Any:
        """As `example`. Unless it `is_coarse`, an image has this epoch's phase of its pixels."""
        example = self.example(frame)
        if not (shift := self.requests.shifts.get(frame.sensor)):
            return example
        if is_coarse and self.strides[frame.sensor] >= _NOISY_STRIDE:
            scan = example.request.scan
            scan = scan.replace(blur=np.float32(scan.blur * self.strides[frame.sensor]))
            return example.replace(request=example.request.replace(scan=scan), shift=shift)
        phase, colours = self._phases.of(frame, epoch)
        return example.replace(colours=colours, shift=shift.to(phase, self.strides[frame.sensor]))

    def is_constant(self, array: Any) -> bool:
        """Whether a camera's frames share this very array, so that a device should keep it."""
        return id(array) in self._constants

    def _masks(self, camera: str, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An example's `valid` and `windows`, which most logs have the same in every frame."""
        with self._lock:
            if camera not in self._usual_masks:
                self._usual_masks[camera] = valid, whole_windows(valid)
                self._constants.update(map(id, self._usual_masks[camera]))
        usual = self._usual_masks[camera]
        return usual if np.array_equal(valid, usual[0]) else (valid, whole_windows(valid))

    def _sky_mask(self, frame: Frame) -> Int8[np.ndarray, "height width"]:
        camera = self.drive.cameras[frame.sensor]
        if not (self.sweeps and self._config.cover_weight):
            return np.zeros(camera.shape, np.int8)
        sweeps = [*map(self._ray_ends, self.nearest_sweeps(frame.time))]
        return sky_mask_of(camera, frame.motion.world_from_local, sweeps)

    def _free_space(self, frame: Frame) -> FreeSpace:
        origin = frame.motion.world_from_local.position
        return FreeSpace.of(self.sweep(frame).points(frame.motion), origin, grounded=False)

    def image(self, frame: Frame) -> Image:
        example = self.example(frame)
        return Image(example.colours, example.valid)

    def sweep(self, frame: Frame) -> Sweep:
        e = self.example(frame)
        rays = jax.tree.map(lambda a: a.reshape(*e.ranges.shape, *a.shape[1:]), e.request.scan.rays)
        return Sweep(rays, e.ranges, e.intensities, e.valid)

    def _shuffled(self, of_images: bool, epoch: int, devices: int) -> Int[np.ndarray, "turns n"]:
        """Each new view once, one for each device a turn. A turn's share their shapes, for pmap."""
        frames = self.images if of_images else self.sweeps
        kinds = np.unique([self.requests.kind(frame) for frame in frames], return_inverse=True)[1]
        rng = np.random.default_rng([self._config.seed, epoch, len(frames)])
        groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        shares = self._novelties[of_images]
        groups = [rng.permutation(group[novelty.drawn(shares[group], epoch)]) for group in groups]
        turns = np.concatenate([np.resize(g, (-(-len(g) // devices), devices)) for g in groups])
        return rng.permutation(turns)

    def batch(self, step: int, device: int = 0, devices: int = 1, is_coarse: bool = False) -> Batch:
        """It depends on the step alone, so a resumed run sees what an unbroken one would."""

        def draw(frames: Sequence[Frame], turn: int) -> Any:
            if not frames:
                return None
            of_images = frames is self.images
            epoch, place = divmod(turn, len(self._turns(of_images, 0, devices)))
            index = self._turns(of_images, epoch, devices)[place, device]
            return self.in_epoch(frames[index], epoch, is_coarse)

        turn, wait = divmod(step, self._config.sweep_every if self.images else 1)
        return Batch(draw(self.images, step), None if wait else draw(self.sweeps, turn))

    def batches(
        self,
        steps: Iterable[int],
        own: Sequence[int],
        devices: int,
        send: Callable[..., Batch],
        fine_from: float = 0,
    ) -> Generator[tuple[int, Batch]]:
        """Each step with this host's batch, decoded and sent to its devices ahead of time.

        Frames come in their turn, even if steps are skipped or repeated. Images are coarse before
        the step `fine_from`.
        """

        def prepare(work: tuple[int, int]) -> tuple[int, Batch]:
            turn, step = work
            parts = [self.batch(turn, device, devices, step < fine_from) for device in own]
            return step, send(parts, self.is_constant)

        first = next(steps := iter(steps))
        turns = enumerate(itertools.chain([first], steps), first)
        return ahead(prepare, turns, max(_BATCHES_AHEAD, len(own)))
