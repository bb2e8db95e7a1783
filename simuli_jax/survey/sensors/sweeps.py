"""Turns a LiDAR's captures into sweeps of one shape, whatever the clouds leave unsaid."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import dot, lengths, normalised, single_precision
from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.io.files import reading
from simuli_jax.logs.log import Sweep
from simuli_jax.logs.recording import Capture, Cloud, LidarStream, Points, RangeImage
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.beam_tables import BeamTable
from simuli_jax.sensors.lidars import Lidar, require_ray_count
from simuli_jax.sensors.rays import Rays
from simuli_jax.survey.selection import Selection
from simuli_jax.survey.sensors import cones, range_images
from simuli_jax.survey.sensors.returns import Returns
from simuli_jax.survey.sensors.sweep_timing import Timing

MAX_RANGE = 2000.0
LEAST_RANGE = 1.0


def least_range(stream: LidarStream) -> float:
    """Before the own vehicle is looked for."""
    return LEAST_RANGE if stream.own_vehicle_range is None else stream.own_vehicle_range


@dataclasses.dataclass(frozen=True)
class LidarFit:
    """How a LiDAR's clouds are read."""

    timing: Timing
    points: Points
    intensity_scale: float = 1.0
    table: BeamTable | None = None  # None for a list of rays
    count: int = 0  # of the rays in that list
    blocked: np.ndarray | bool = False  # the rays that meet the own vehicle
    has_times: bool = True
    own_clock: bool = False
    evidence: tuple[str, ...] = ()  # what ruled out other ways to read them
    on_beams: float = 1.0  # the share of the returns that lie on the table's beams
    is_merged: bool = False  # the rest are those of other LiDARs
    echoes: float = 0.0  # the share of the returns that are a ray's further echoes
    timings: tuple[Timing, ...] = ()  # all that its clouds allow, the likeliest first
    shows_a_turn: bool = True
    is_all_round: bool = True
    has_intensities: bool = True
    guess: str = ""  # what the reader of its files had to assume
    own_vehicle_range: float = LEAST_RANGE  # nearer returns are of the vehicle

    @property
    def needs_stamp(self) -> bool:
        """Whether its clouds leave open when, in a sweep, they were stamped."""
        return not ((self.has_times and not self.own_clock) or self.timing.is_instant)


@dataclasses.dataclass(frozen=True)
class SweepReader:
    name: str
    stream: LidarStream
    training: Sequence[Capture]
    path: Trajectory  # the vehicle's
    fit: LidarFit

    @classmethod
    def of(cls, chosen: Selection, name: str, path: Trajectory, fit: LidarFit) -> SweepReader:
        """A driver that deskewed a cloud did so with the log's own poses, if it has any."""
        stream = chosen.recording.lidars[name]
        return cls(name, stream, chosen.training(name), chosen.given or path, fit)

    def but(self, **changes: Any) -> SweepReader:
        """With these changes to its fit."""
        return dataclasses.replace(self, fit=dataclasses.replace(self.fit, **changes))

    @property
    def mount(self) -> Pose:
        return self.stream.mount

    @property
    def points(self) -> Points:
        return self.fit.points

    @property
    def period(self) -> float:
        return self.fit.timing.period

    @property
    def delay(self) -> float:
        """From a capture's time to the middle of its sweep."""
        return self.fit.timing.delay

    def motion_at(self, time: float) -> Motion:
        return self.path.motion(np.float64(time)).carrying(self.mount)

    def read(self, capture: Capture) -> Sweep:
        if isinstance(self.stream.pattern, Lidar):
            with reading(capture.source):
                return self._of_range_image(self.stream.pattern, capture, capture.load())
        returns, near = self.returns(capture, self.load(capture)), self.fit.own_vehicle_range
        if not self.fit.table:
            return range_images.listed_sweep(self.fit.count, returns, near)
        level = cones.on_table(self.fit.table, returns, self.points != Points.RAW)
        if self.fit.is_merged:
            own = cones.are_own(cones.misses_of(self.fit.table, level))
            returns, level = returns.among(own), level.among(own)
            if not own.any():
                raise SimuliError(f"{capture.source}: holds no points of {self.name} itself")
        sweep = range_images.recover_sweep(
            self.fit.table, returns, cones.beams_of(self.fit.table, level), near
        )
        return dataclasses.replace(sweep, valid=sweep.valid & ~(self.fit.blocked & ~sweep.returned))

    def cloud(self, capture: Capture) -> TimedCloud:
        """The returns alone, which is much quicker than sorting them into beams."""
        if isinstance(self.stream.pattern, Lidar):
            sweep = self.read(capture)
            points = sweep.points(Motion.at_rest(self.mount))
            times = sweep.rays.times[sweep.returned]
        else:
            points, times, *_ = self.returns(capture, self.load(capture))
            beyond = dot(points, points) >= self.fit.own_vehicle_range**2
            points, times = self.mount.apply(points[beyond]), times[beyond]
        if not len(points):
            raise SimuliError(f"{capture.source}: holds no points beyond the vehicle itself")
        return TimedCloud(capture.time + self.delay, points, times)

    def lidar(self) -> Lidar:
        if isinstance(self.stream.pattern, Lidar):
            return self.stream.pattern
        if self.fit.table:
            return self.fit.table.lidar()
        return Lidar(sampled(self.read, self.training, 1)[0][1].rays)

    def load(self, capture: Capture) -> Cloud:
        with reading(capture.source), np.errstate(all="ignore"):
            cloud: Cloud = capture.load()
            points = cloud.points.astype(float)
            kept = np.isfinite(squares := dot(points, points)) & (squares > 0)
            kept &= True if cloud.times is None else np.isfinite(cloud.times)
            if not kept.any():
                raise ValueError("it holds no points")
            require_ray_count(kept.sum())
            points = points.compress(kept, axis=0)
            return cloud._replace(
                points=self.mount.inverse().apply(points) if self.stream.is_on_vehicle else points,
                intensities=np.nan_to_num(cloud.intensities[kept].astype(float)),
                times=None if cloud.times is None else cloud.times[kept],
                rings=None if cloud.rings is None else cloud.rings[kept],
            )

    def measured(self, capture: Capture, cloud: Cloud) -> Returns:
        """Each of its points, where and when the head measured it."""
        points, times = cloud.points, self.fit.timing.times_of(cloud)
        if self.points == Points.COMPENSATED:
            points = self.motion_at(capture.time).world_from_local.apply(points)
        if self.points != Points.RAW:
            world, motion = points, self.motion_at(capture.time + self.delay)
            points = motion.to_local(world, times)
            if cloud.times is None and self.points == Points.COMPENSATED:
                # Deskewing moved the azimuths that those times came from.
                times = self.fit.timing.retimed(times, cloud.points, points)
                points = motion.to_local(world, times)
        return Returns(
            points, times, np.clip(cloud.intensities / self.fit.intensity_scale, 0, 1), cloud.rings
        )

    def timed(self, capture: Capture, cloud: Cloud) -> TimedCloud:
        points, times, *_ = self.measured(capture, cloud)
        return TimedCloud(capture.time + self.delay, self.mount.apply(points), times)

    def returns(self, capture: Capture, cloud: Cloud) -> Returns:
        """Those of `measured` that can be real."""
        returns = self.measured(capture, cloud)
        if np.abs(returns.times).max() > max(self.period, 0.1):
            raise SimuliError(f"{capture.source}: its points' times are not those of its timestamp")
        ranges = lengths(returns.points)
        if np.median(ranges) > MAX_RANGE / 4:
            raise SimuliError(
                f"{capture.source}: its points lie about {np.median(ranges):.0f} from the sensor; "
                "they must be in metres, not millimetres, and in the sensor's frame"
            )
        kept = (ranges > 0.05) & (ranges < MAX_RANGE)
        if not kept.any():
            raise SimuliError(f"{capture.source}: holds no points beyond the sensor itself")
        return returns.among(kept)

    def _of_range_image(self, lidar: Lidar, capture: Capture, image: RangeImage) -> Sweep:
        rays = image.rays or lidar.rays
        if image.ranges.shape != lidar.shape:
            raise ValueError(
                f"its range image is {image.ranges.shape}, and the first {lidar.shape}"
            )
        if image.world_from_vehicle is not None:
            world_from_sensor: Pose = image.world_from_vehicle @ self.mount
            ends = [world_from_sensor.apply(reach * rays.directions) for reach in (0, 1)]
            start, end = (self.motion_at(capture.time).to_local(p, rays.times) for p in ends)
            if not np.abs(start).max() < 2:
                raise ValueError("its pixel poses are not on the vehicle's path")
            rays = Rays(start, normalised(end - start), rays.times)
        ranges = np.where((image.ranges > 0) & (image.ranges < MAX_RANGE), image.ranges, 0)
        intensities = np.nan_to_num(image.intensities) / (self.stream.intensity_scale or 1)
        valid = image.recorded & ~((ranges > 0) & (ranges < self.fit.own_vehicle_range))
        return Sweep(
            *single_precision((rays, ranges, intensities.clip(0, 1) * (ranges > 0), valid))
        )
