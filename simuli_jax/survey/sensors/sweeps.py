"""Turns a LiDAR's captures into sweeps of one shape, whatever the clouds leave unsaid."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.arrays import dot, lengths, normalised, single_precision
from simuli_jax.geometry.clouds import TimedCloud
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.io.files import reading
from simuli_jax.logs.log import Sweep
from simuli_jax.logs.recording import Capture, Cloud, LidarStream, Points, RangeImage
from simuli_jax.logs.skipping import readable, sampled
from simuli_jax.sensors.beam_tables import BeamTable
from simuli_jax.sensors.lidars import Lidar, require_ray_count
from simuli_jax.sensors.rays import Rays
from simuli_jax.survey.sensors import beam_fitting, own_vehicle, range_images, sweep_timing
from simuli_jax.survey.sensors.range_images import Returns
from simuli_jax.survey.sensors.sweep_timing import STAMPS, Timing

MAX_RANGE = 2000.0
_SAMPLED_SWEEPS, _BLOCKED_SWEEPS, _PROBES = 3, 10, 3000
_LIST_HEADROOM = 1.15
# A sweep with this much more of its returns off the beams than usual is fitted too.
_STRAY_SHARE, _REFITS = 0.002, 6
# How much better a less likely reading of the clouds must fit the beams.
_HANDICAP = 1.5
# Undoing a compensation with other poses than the driver's leaves points this much further off.
_UNDONE_SLACK = 3


class SweepReader:
    """Learns from training captures alone. `motion_at` is the sensor's motion at a log's time."""

    def __init__(
        self,
        name: str,
        stream: LidarStream,
        training: Sequence[Capture],
        motion_at: Callable[[float], Motion],
    ) -> None:
        self.name, self.stream, self.training, self._motion_at = name, stream, training, motion_at
        self.mount, self.points = stream.mount, stream.points
        self._blocked: np.ndarray | bool = False
        self._samples: list[tuple[Capture, Cloud]] = []
        self.has_times = True
        if isinstance(stream.pattern, Lidar):
            self.timing = Timing(float(np.ptp(stream.pattern.rays.times)) or 0.1, 0.0)
            return
        self._samples = sampled(self._load, training, 1 if stream.pattern else _SAMPLED_SWEEPS)
        clouds = [cloud for _, cloud in self._samples]
        self.has_times = clouds[0].times is not None
        self.timing = sweep_timing.find_timing(stream, clouds)
        self.intensity_scale = stream.intensity_scale or _full_intensity(clouds)
        self._table: BeamTable | None = stream.pattern
        self._count = int(_LIST_HEADROOM * max(len(cloud.points) for cloud in clouds))
        if not self._table:
            self._find_table()

    @property
    def period(self) -> float:
        return self.timing.period

    @property
    def delay(self) -> float:
        """From a capture's time to the middle of its sweep."""
        return self.timing.delay

    @property
    def needs_stamp(self) -> bool:
        """Whether its clouds leave open when, in a sweep, they were stamped."""
        is_placed = self.has_times and not (self._samples and self._samples[0][1].own_clock)
        return not (is_placed or self.timing.is_instant)

    def finish(self, stored: Lidar | None = None) -> Lidar:
        """Makes room for the returns of every training sweep, or takes a run's `stored` shape."""
        if isinstance(self.stream.pattern, Lidar):
            return self.stream.pattern
        if not self.stream.pattern and not (stored and stored.shape == self._lidar().shape):
            self._widen()
        if stored and stored.shape != self._lidar().shape:
            self._table = beam_fitting.table_behind(stored) if stored.spin else None
            self._count = stored.shape[1]
        if self._table:
            sweeps = [sweep for _, sweep in sampled(self.read, self.training, _BLOCKED_SWEEPS)]
            places = [self._motion_at(c.time).world_from_local.position for c in self.training]
            self._blocked = own_vehicle.blocked_rays(sweeps, self.mount, np.array(places))
        return self._lidar()

    def read(self, capture: Capture) -> Sweep:
        if isinstance(self.stream.pattern, Lidar):
            with reading(capture.source):
                return self._of_range_image(self.stream.pattern, capture, capture.load())
        returns, near = self._returns(capture, self._load(capture)), self.stream.own_vehicle_range
        if not self._table:
            return range_images.listed_sweep(self._count, returns, near)
        sweep = range_images.recover_sweep(self._table, returns, near)
        return dataclasses.replace(sweep, valid=sweep.valid & ~(self._blocked & ~sweep.returned))

    def cloud(self, capture: Capture) -> TimedCloud:
        """The returns alone, which is much quicker than sorting them into beams."""
        if isinstance(self.stream.pattern, Lidar):
            sweep = self.read(capture)
            points = sweep.points(Motion.at_rest(self.mount))
            times = sweep.rays.times[sweep.returned]
        else:
            points, times, *_ = self._returns(capture, self._load(capture))
            beyond = dot(points, points) >= self.stream.own_vehicle_range**2
            points, times = self.mount.apply(points[beyond]), times[beyond]
        if not len(points):
            raise SimuliError(f"{capture.source}: holds no points beyond the vehicle itself")
        return TimedCloud(capture.time + self.delay, points, times)

    def notes(self) -> Iterator[str]:
        """Each guess, with the key of a corrections file that overrules it."""
        if not self._samples:
            return
        stream, timing = self.stream, self.timing
        yield from filter(None, [self._samples[0][1].guess])
        if not stream.intensity_scale:
            yield f"an intensity of {self.intensity_scale:g} is taken as full (`intensity_scale`)"
        if timing.is_instant:
            yield (
                "its points have no times and show no turning head, so each cloud is taken as "
                "deskewed to its stamp (`compensated`)"
            )
        elif stream.points == Points.UNKNOWN and self.points == Points.COMPENSATED:
            yield "its sweeps were already motion-compensated, which is undone (`compensated`)"
        if not (self.has_times or timing.is_instant) and stream.start_azimuth is None:
            start = timing.start_azimuth
            yield (
                f"its points have no times, so each sweep is taken as one "
                f"{'anti' * (not timing.clockwise)}clockwise turn of {timing.period:.3g} s from "
                + ("its first point" if start is None else f"{round(np.degrees(start)) % 360}°")
                + " (`clockwise`, `period`, `start_degrees`)"
            )
        if self.needs_stamp and stream.stamp_is_guessed:
            yield f"its stamps are taken as the {timing.stamp} of each sweep (`stamp`)"
        if not self._table:
            yield "no spinning beams fit its clouds, so its rays are a list with no drops"
        elif self._table.rings is None and not stream.pattern:
            yield f"its points have no rings; {len(self._table.leads)} beams fit them"

    def _lidar(self) -> Lidar:
        return self._table.lidar() if self._table else Lidar(self.read(self._samples[0][0]).rays)

    def _load(self, capture: Capture) -> Cloud:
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

    def _readings(self) -> Iterator[tuple[Points, Timing, float]]:
        """The ways to take the clouds, with handicaps. Raw wins a tie, as at a standstill."""
        if self.points != Points.UNKNOWN:
            yield self.points, self.timing, 1
        else:
            yield Points.RAW, self.timing, 1
            yield Points.COMPENSATED, self.timing, _HANDICAP
        if self.points != Points.RAW and self.needs_stamp and self.stream.stamp_is_guessed:
            for stamp in sorted({*STAMPS.values()} - {self.stream.stamp}):
                yield Points.COMPENSATED, self.timing.stamped(stamp), _HANDICAP**2

    def _find_table(self) -> None:
        stream, guessed, fits = self.stream, self.timing, []
        for points, timing, handicap in [*self._readings()]:
            self.points, self.timing = points, timing
            miss, table = self._fit(self._samples)
            fits.append(((miss + 1e-6) * handicap, points, timing, table))
        _, self.points, self.timing, self._table = min(fits, key=lambda fit: fit[0])
        if self._table:
            return
        self.points = Points.RAW if stream.points == Points.UNKNOWN else stream.points
        self.timing = guessed
        is_a_turn = stream.points == Points.RAW or stream.start_azimuth is not None
        is_a_turn |= stream.stamp != 0.5 and not stream.stamp_is_guessed
        is_a_turn |= sweep_timing.shows_a_turn([cloud for _, cloud in self._samples])
        if not (self.has_times or is_a_turn):
            self.timing = Timing(guessed.period, 0.0, is_instant=True)
            self.points = Points.COMPENSATED

    def _fit(self, samples: Sequence[tuple[Capture, Cloud]]) -> tuple[float, BeamTable | None]:
        """Also gives how far the returns miss the beams."""
        returns = [found for _, found in readable(lambda pair: self._returns(*pair), samples)]
        if not (cones := beam_fitting.find_cones(returns)):
            return np.inf, None
        limit = beam_fitting.MAX_MISS * (1 if self.points == Points.RAW else _UNDONE_SLACK)
        return cones.miss, beam_fitting.beam_table_of(returns, cones, self.period, limit)

    def _widen(self) -> None:
        """A beam or a sector may be silent in the samples, and a list's samples may be short."""

        def strays(capture: Capture) -> float:
            returns = self._returns(capture, self._load(capture))
            if not self._table:
                return len(returns.points)
            rows = np.random.default_rng(0).integers(len(returns.points), size=_PROBES)
            return beam_fitting.strays(self._table, returns.among(rows))

        shares = [*readable(strays, self.training)]
        if not self._table:
            self._count = max(self._count, int(1.02 * max(count for _, count in shares)))
            return
        limit, samples = min(share for _, share in shares) + _STRAY_SHARE, self._samples
        for _ in range(_REFITS):
            if not (
                suspects := [c for c, share in sorted(shares, key=lambda s: -s[1]) if share > limit]
            ):
                return
            samples = [*samples, (suspects[0], self._load(suspects[0]))]
            table = self._fit(samples)[1]
            if not table or table.size <= self._table.size:
                return
            self._table = table
            shares = [*readable(strays, suspects[1:])]

    def _returns(self, capture: Capture, cloud: Cloud) -> Returns:
        points, times = cloud.points, self.timing.times_of(cloud)
        if np.abs(times).max() > max(self.period, 0.1):
            raise SimuliError(f"{capture.source}: its points' times are not those of its timestamp")
        if self.points == Points.COMPENSATED:
            points = self._motion_at(capture.time).world_from_local.apply(points)
        if self.points != Points.RAW:
            points = self._motion_at(capture.time + self.delay).to_local(points, times)
        ranges = lengths(points)
        if np.median(ranges) > MAX_RANGE / 4:
            raise SimuliError(
                f"{capture.source}: its points lie about {np.median(ranges):.0f} from the sensor; "
                "they must be in metres, not millimetres, and in the sensor's frame"
            )
        kept = (ranges > 0.05) & (ranges < MAX_RANGE)
        if not kept.any():
            raise SimuliError(f"{capture.source}: holds no points beyond the sensor itself")
        intensities = np.clip(cloud.intensities / self.intensity_scale, 0, 1)
        return Returns(points, times, intensities, cloud.rings).among(kept)

    def _of_range_image(self, lidar: Lidar, capture: Capture, image: RangeImage) -> Sweep:
        rays = lidar.rays
        if image.ranges.shape != lidar.shape:
            raise ValueError(
                f"its range image is {image.ranges.shape}, and the first {lidar.shape}"
            )
        if image.world_from_vehicle is not None:
            world_from_sensor: Pose = image.world_from_vehicle @ self.mount
            ends = [world_from_sensor.apply(reach * rays.directions) for reach in (0, 1)]
            start, end = (self._motion_at(capture.time).to_local(p, rays.times) for p in ends)
            if not np.abs(start).max() < 2:
                raise ValueError("its pixel poses are not on the vehicle's path")
            rays = Rays(start, normalised(end - start), rays.times)
        ranges = np.where((image.ranges > 0) & (image.ranges < MAX_RANGE), image.ranges, 0)
        intensities = np.clip(np.nan_to_num(image.intensities), 0, 1) * (ranges > 0)
        return Sweep(*single_precision((rays, ranges, intensities, np.ones(ranges.shape, bool))))


def _full_intensity(clouds: Sequence[Cloud]) -> float:
    values = np.concatenate([cloud.intensities for cloud in clouds])
    return float(next((s for s in (1, 255) if values.max() <= s), np.percentile(values, 99.5))) or 1
