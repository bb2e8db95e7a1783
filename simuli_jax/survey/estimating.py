"""The one pass that works out all that a recording leaves unsaid."""

import functools

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.clouds import one_per_voxel
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.ground.fitting import fit_ground
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.log import Drive
from simuli_jax.logs.recording import Points
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.platform import Platform
from simuli_jax.survey.route import AT_REST, Route, find_route
from simuli_jax.survey.selection import Selection
from simuli_jax.survey.sensors import lidar_fitting, stamps
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.lidar_findings import lidar_findings
from simuli_jax.survey.sensors.sweeps import SweepReader
from simuli_jax.survey.survey import Estimates, Settled


def estimate(chosen: Selection, settled: Settled | None) -> Estimates:
    findings: list[Finding] = []
    chosen, cameras, lidars = _readable(chosen, findings)
    if settled:
        drive = settled.drive
        for name in lidars:
            chosen = _stamped_as_in(drive, chosen, name)
        path = drive.vehicle.shifted(drive.epoch, drive.origin) if chosen.polishes else chosen.given
        assert path
        route = Route(path, path, [], [])
    else:
        chosen, route = _route(chosen, cameras, next(iter(lidars.values()), None))

    stored = settled.drive.lidars if settled else {}
    lidars = {
        name: lidar_fitting.finished(_on(chosen, reader, route.path), stored.get(name))
        for name, reader in lidars.items()
    }
    cameras = {name: reader.with_own_vehicle(route.path) for name, reader in cameras.items()}
    findings += [finding for reader in cameras.values() for finding in reader.findings()]
    findings += [finding for reader in lidars.values() for finding in lidar_findings(reader)]
    return Estimates(
        {name: reader.fit for name, reader in cameras.items()},
        {name: reader.fit for name, reader in lidars.items()},
        {name: [c.index for c in captures] for name, captures in chosen.captures.items()},
        route,
        _platform(chosen, next(iter(lidars.values()), None), route.path),
        (*findings, *route.findings),
        "" if chosen.given else chosen.lidars[0],
    )


def _readable(
    chosen: Selection, findings: list[Finding]
) -> tuple[Selection, dict[str, ImageReader], dict[str, SweepReader]]:
    """A first reader for each sensor that can be read at all."""
    chosen, lidars = chosen.each(
        functools.partial(lidar_fitting.fitted, chosen, path=AT_REST), chosen.lidars, findings
    )
    if lidars and not chosen.given:
        chosen = chosen.within_sweeps(findings)
    chosen, cameras = chosen.each(
        functools.partial(ImageReader.of, chosen), chosen.cameras, findings
    )
    if not (chosen.captures and (chosen.given or chosen.lidars)):
        problem = (
            f"{chosen.recording.source}: has no poses, and no LiDAR to estimate them from. Give "
            "the vehicle's trajectory, from GNSS or visual SLAM; docs/data.md says how"
        )
        raise SimuliError(". ".join([problem] * bool(chosen.captures) + [*chosen.left_out]))
    return chosen, cameras, {name: lidars[name] for name in chosen.lidars}


def _on(chosen: Selection, first: SweepReader, path: Trajectory) -> SweepReader:
    """Fitted again, unless nothing that it depends on has changed."""
    is_same = chosen.recording.lidars[first.name] is first.stream
    if is_same and (chosen.given or path is AT_REST):
        return first
    return lidar_fitting.fitted(chosen, first.name, path)


def _stamped_as_in(drive: Drive, chosen: Selection, name: str) -> Selection:
    """A run's frames say what its sweeps' stamps were taken to mean."""
    times = {frame.name: frame.time + drive.epoch for frame in drive.select([name])}
    delays = [times[c.name] - c.time for c in chosen.captures[name] if c.name in times]
    if not (delays and chosen.recording.lidars[name].stamp_is_guessed):
        return chosen
    stamp = 0.5 - np.sign(round(delays[0], 3)) / 2
    return chosen.with_lidar(name, stamp=stamp, stamp_is_guessed=False)


def _route(
    chosen: Selection, cameras: dict[str, ImageReader], lidar: SweepReader | None
) -> tuple[Selection, Route]:
    """The first LiDAR is the one that is surveyed."""
    given, options = chosen.given, chosen.options
    is_unlabelled = not (chosen.boxes or options.boxes)
    finds = bool(lidar) and {"auto": is_unlabelled, "yes": True, "no": False}[options.find_actors]

    def run() -> Route:
        if given and not (chosen.polishes or finds):
            return Route(given, given, [], [])
        assert lidar
        held_out = [c for c in chosen.captures[lidar.name] if options.holds_out(c.index)]
        reader_on = functools.partial(_on, chosen, lidar)
        return find_route(reader_on, held_out, given, chosen.boxes, chosen.polishes, finds)

    route = run()
    if lidar and cameras and lidar.stream.stamp_is_guessed:
        reader = _on(chosen, lidar, route.path)
        if reader.fit.needs_stamp and reader.points == Points.RAW:
            stamp = stamps.best_stamp(reader, cameras.values(), route.path, not given)
            if later := (reader.stream.stamp - stamp) * reader.period:
                chosen = chosen.with_lidar(lidar.name, stamp=stamp)
                route = run() if given else route.later(later)
    if lidar and finds:
        text = (
            f"moving road users found in the sweeps of {lidar.name}: "
            f"{len({box.name for box in route.found if box.moves})}, and parked cars: "
            f"{sum(not box.moves for box in route.found)}; --boxes=FILE takes a corrected table "
            "of them, and --find_actors=no looks for none"
        )
        route.findings.append(Finding(text))
    elif is_unlabelled:
        route.findings.append(Finding("the log has no boxes, so the scene is taken as static"))
    return chosen, route


def _platform(chosen: Selection, lidar: SweepReader | None, path: Trajectory) -> Platform:
    mounts, ground = {name: chosen.recording.streams[name].mount for name in chosen.captures}, 0.0
    if lidar:
        points, sensor = sampled(lidar.cloud, lidar.training, 1)[0][1].points, lidar.mount.position
        surface = fit_ground(points[one_per_voxel(points, 0.2)], sensor)
        ground = float(surface.height_at(sensor[None, :2])[0])
    return Platform.of(mounts, path, ground)
