"""The one pass that works out all that a recording leaves unsaid."""

import dataclasses
import functools

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.clouds import one_per_voxel
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.ground.fitting import fit_ground
from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import Points
from simuli_jax.logs.skipping import sampled
from simuli_jax.sensors.platform import Platform
from simuli_jax.survey.route import AT_REST, Route, find_route, rough_path
from simuli_jax.survey.selection import Selection
from simuli_jax.survey.sensors import guesses, lidar_fitting
from simuli_jax.survey.sensors.cameras import ImageReader
from simuli_jax.survey.sensors.lidar_findings import lidar_findings
from simuli_jax.survey.sensors.sweeps import SweepReader
from simuli_jax.survey.survey import Estimates, Settled

Lidars = dict[str, SweepReader]


def estimate(chosen: Selection, settled: Settled | None) -> Estimates:
    findings: list[Finding] = []
    chosen, cameras, lidars = _readable(chosen, findings)
    if settled:
        route, lidars = _as_settled(chosen, lidars, settled)
    else:
        route, lidars = _surveyed(chosen, cameras, lidars)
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
) -> tuple[Selection, dict[str, ImageReader], Lidars]:
    """A first reader for each sensor that can be read at all."""
    chosen, lidars = chosen.each(
        functools.partial(lidar_fitting.first_reader, chosen, path=AT_REST), chosen.lidars, findings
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


def _as_settled(chosen: Selection, lidars: Lidars, settled: Settled) -> tuple[Route, Lidars]:
    """A run's path, and its sweeps as they were read then, whatever would be guessed today."""
    drive = settled.drive
    path = drive.vehicle.shifted(drive.epoch, drive.origin) if chosen.polishes else chosen.given
    assert path

    def as_stored(name: str) -> SweepReader:
        reader, frames = _on(chosen, lidars[name], path), {f.name: f for f in drive.select([name])}
        known = [capture for capture in reader.training if capture.name in frames]
        if known and (rays_of := settled.rays) and not reader.stream.pattern:
            delay = frames[known[0].name].time + drive.epoch - known[0].time
            reader = dataclasses.replace(reader, training=known)
            reader = guesses.as_stored(reader, delay, lambda capture: rays_of(frames[capture.name]))
            reader = lidar_fitting.with_beams(reader)
        else:
            reader = lidar_fitting.decided(reader, (), False)
        return lidar_fitting.finished(reader, drive.lidars.get(name))

    return Route(path, path, [], []), {name: as_stored(name) for name in lidars}


def _surveyed(
    chosen: Selection, cameras: dict[str, ImageReader], lidars: Lidars
) -> tuple[Route, Lidars]:
    """The first LiDAR gives the route. Its guesses compete on a rough path, and then stand."""
    if first := next(iter(lidars.values()), None):
        first = _on(chosen, first, chosen.given or rough_path(first))
        first = lidar_fitting.decided(first, cameras.values(), not chosen.given)
    route = _route(chosen, first, [*cameras.values()])

    def fitted(reader: SweepReader) -> SweepReader:
        if not (first and reader.name == first.name):
            reader = _on(chosen, reader, route.path)
            return lidar_fitting.decided(reader, cameras.values(), False)
        reader = _on(chosen, first, route.path)
        return (
            reader
            if chosen.given or reader.points == Points.RAW
            else lidar_fitting.with_beams(reader)
        )

    return route, {name: lidar_fitting.finished(fitted(reader)) for name, reader in lidars.items()}


def _on(chosen: Selection, reader: SweepReader, path: Trajectory) -> SweepReader:
    return SweepReader.of(chosen, reader.name, path, reader.fit)


def _route(chosen: Selection, lidar: SweepReader | None, cameras: list[ImageReader]) -> Route:
    given, options, imu = chosen.given, chosen.options, chosen.recording.imu
    is_unlabelled = not (chosen.boxes or options.boxes)
    finds = bool(lidar) and {"auto": is_unlabelled, "yes": True, "no": False}[options.find_actors]
    if lidar and (chosen.polishes or finds):
        held_out = [c for c in chosen.captures[lidar.name] if options.holds_out(c.index)]
        route = find_route(
            lidar, held_out, given, chosen.boxes, chosen.polishes, finds, imu, cameras
        )
    else:
        assert given
        route = Route(given, given, [], [])
    if not given and chosen.recording.fixes:
        route = route.anchored(chosen.recording.fixes)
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
    return route


def _platform(chosen: Selection, lidar: SweepReader | None, path: Trajectory) -> Platform:
    mounts, ground = {name: chosen.recording.streams[name].mount for name in chosen.captures}, 0.0
    if lidar:
        points, sensor = sampled(lidar.cloud, lidar.training, 1)[0][1].points, lidar.mount.position
        surface = fit_ground(points[one_per_voxel(points, 0.2)], sensor)
        ground = float(surface.height_at(sensor[None, :2])[0])
    return Platform.of(mounts, path, ground)
