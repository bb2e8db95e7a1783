"""LiDARs from their vendors' files, top beam first. A term that we do not model is refused."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.io.files import reading
from simuli_jax.io.tables import Table, read_table
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.sensors import lidar_models
from simuli_jax.sensors.lidars import Lidar, directions_of, require_ray_count
from simuli_jax.sensors.rays import Rays

DEFAULT_COLUMNS, DEFAULT_PERIOD = 1800, 0.1
DOCUMENT_ENDINGS = (".yaml", ".yml", ".json")
_VELODYNE_GEOMETRY = [f"{n}_correction" for n in ("vert", "rot", "vert_offset", "horiz_offset")]
_CHANNEL, _ELEVATION = "channel|laser[ _]?id", "elevation|vertical_angle"
_AZIMUTH = "azimuth|azimuth offset|horizontal_angle_offset"
# A driver uses these to turn raw readings into true ranges and intensities, which we simulate.
_VELODYNE_READINGS = ["dist_correction", "dist_correction_x", "dist_correction_y", "focal_distance"]
_VELODYNE_READINGS += ["focal_slope", "min_intensity", "max_intensity"]
_VELODYNE_READINGS += ["two_pt_correction_available"]


def load_lidar(
    source: str | Path, columns: int | None = None, period: float | None = None
) -> Lidar:
    """By name, or from Velodyne YAML, Hesai CSV, Ouster JSON, NCore JSON or a table of rays.

    `columns` (1800) and `period` (0.1 s) are for the files that do not state them.
    """
    path = Path(source).expanduser()
    if not path.exists() and not path.suffix:
        return lidar_models.named(str(source), columns, period)
    if path.suffix.lower() not in DOCUMENT_ENDINGS:
        table = read_table(path)
        with reading(path):
            return _from_table(table, columns, period)
    f = read_document(path)
    with reading(f.path):
        if "lasers" in f:
            return _velodyne(f, columns or DEFAULT_COLUMNS, period or DEFAULT_PERIOD)
        if "beam_intrinsics" in f or "beam_altitude_angles" in f:
            return ouster_unit(f, columns, period).lidar
        if "row_elevations_rad" in f:
            if columns:
                f.fail("lists its columns, so they cannot be set")
            return _ncore(f, period)
    raise SimuliError(f"{path}: is not a LiDAR calibration in a known format")


def is_lidar(fields: Fields) -> bool:
    marks = ("lasers", "beam_intrinsics", "beam_altitude_angles", "row_elevations_rad")
    return any(key in fields for key in marks)


def _velodyne(f: Fields, columns: int, period: float) -> Lidar:
    lasers = f.parts("lasers")
    if not lasers or len(lasers) != f.count("num_lasers", len(lasers)):
        f.fail(f"lists {len(lasers)} lasers, which is not its num_lasers")
    for laser in lasers:
        laser.allow("laser_id", *_VELODYNE_GEOMETRY, *_VELODYNE_READINGS)
    rows = [
        [
            *map(laser.number, _VELODYNE_GEOMETRY[:2]),
            *(laser.number(k, 0) for k in _VELODYNE_GEOMETRY[2:]),
        ]
        for laser in lasers
    ]
    elevations, leads, up, left = np.array(sorted(rows, reverse=True)).T
    # The vertical offset is at right angles to the beam.
    origins = np.stack([-up * np.sin(elevations), left, up * np.cos(elevations)], axis=-1)
    return Lidar.spinning(
        elevations, columns, period=period, azimuth_offsets=leads, origins=origins
    )


class OusterUnit(NamedTuple):
    """A LiDAR, and what else its metadata says that its packets are read by."""

    lidar: Lidar
    present: Bool[np.ndarray, " pixels"]  # which of a column's pixels have a beam
    arm: float  # metres from the head's axis to where a beam starts
    columns: int  # in a whole turn
    first_column: int
    data_format: Fields


def ouster_unit(f: Fields, columns: int | None = None, period: float | None = None) -> OusterUnit:
    """In the sensor frame of Ouster's manual, with columns as fired and not destaggered."""

    def within(key: str) -> Fields:
        return f.part(key) if key in f else f

    # Firmware before 1.14 has no data format, and its error message stands in that place.
    forms = (
        f.part(k) for k in ("lidar_data_format", "data_format") if isinstance(f.raw(k, 0), dict)
    )
    beams, form = within("beam_intrinsics"), next(forms, Fields({}, f.path))
    mode = re.fullmatch(r"(\d{1,6})x([1-9]\d?)", within("config_params").text("lidar_mode").lower())
    if not mode:
        f.fail("must be like 1024x10", "lidar_mode")
    elevations = np.radians(beams.numbers("beam_altitude_angles"))
    leads = -np.radians(beams.numbers("beam_azimuth_angles", len(elevations)))
    # The first OS-1 lists 64 beams, with zeros for those that a smaller model lacks.
    if (absent := (elevations == 0) & (leads == 0)).all():
        beams.fail("are all zero", "beam_altitude_angles")
    present = ~absent | (absent.sum() == 1)
    elevations, leads = elevations[present], leads[present]
    # Firmware that states no offset is of the first OS-1, for which Ouster's SDK takes this one.
    radius = beams.number("lidar_origin_to_beam_origin_mm", 12.163)
    beam = beams.numbers(
        "beam_to_lidar_transform", 16, np.eye(4) + radius * np.eye(4, k=3)
    ).reshape(4, 4)
    if beam[1, 3] or not np.allclose(beam[:3, :3], np.eye(3)):
        beams.fail(
            "has a turn or a sideways shift, which are not modelled", "beam_to_lidar_transform"
        )
    half_turn = [-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 36.18, 0, 0, 0, 1]
    matrix = within("lidar_intrinsics").numbers("lidar_to_sensor_transform", 16, half_turn)
    sensor_from_lidar = rigid(
        f, matrix.reshape(4, 4) * [1, 1, 1, 1e-3], "lidar_to_sensor_transform"
    )

    count, period = columns or int(mode[1]), period or 1 / int(mode[2])
    require_ray_count(count * len(elevations))
    first, last = form.numbers("column_window", 2, [0, int(mode[1]) - 1]) * count / int(mode[1])
    fired = np.round(first) + np.arange(int((last - first) % count + count / int(mode[1])))
    heads = -2 * np.pi * fired / count
    directions = directions_of(heads + leads[:, None], elevations[:, None])
    origins = (
        1e-3 * (beam[0, 3] * directions_of(heads, 0 * heads) + [0, 0, beam[2, 3]]) + 0 * directions
    )
    times = period * (fired - fired.mean()) / count + 0 * leads[:, None]
    rays = Rays(sensor_from_lidar.apply(origins), sensor_from_lidar.rotate(directions), times)
    arm = 1e-3 * float(np.hypot(beam[0, 3], beam[2, 3]))
    return OusterUnit(Lidar(rays, -2 * np.pi / period), present, arm, count, round(first), form)


def rigid(f: Fields, matrix: np.ndarray, key: str) -> Pose:
    rotation = matrix[:3, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2) or np.linalg.det(rotation) < 0:
        f.fail("is not a rotation and a translation", key)
    return Pose.from_matrix(matrix)


def _ncore(f: Fields, period: float | None) -> Lidar:
    rows, columns = f.count("n_rows"), f.count("n_columns")
    require_ray_count(rows * columns)
    heads = np.unwrap(f.numbers("column_azimuths_rad", columns))
    leads = f.numbers("row_azimuth_offsets_rad", rows, np.zeros(rows))
    elevations = f.numbers("row_elevations_rad", rows)
    rate = f.number("spinning_frequency_hz")
    if rate <= 0:
        f.fail("must be above zero", "spinning_frequency_hz")
    spin = f.choice("spinning_direction", {"cw": -2 * np.pi, "ccw": 2 * np.pi}) / (
        period or 1 / rate
    )
    directions = directions_of(heads + leads[:, None], elevations[:, None])
    times = (heads - heads.mean()) / spin + 0 * leads[:, None]
    return Lidar(Rays(0 * directions, directions, times), spin)


def _angles(table: Table, column: int) -> np.ndarray:
    """Degrees, unless the header says radians."""
    values = table.numbers(column)[:, 0]
    return values if "rad" in table.header[column] else np.radians(values)


def _is_at128(elevations: np.ndarray) -> bool:
    """Its table is laid out as a spinning head's, but no such head has beams like these."""
    nominal = np.radians(np.linspace(-12.47, 12.93, 128))
    return len(elevations) == 128 and np.allclose(
        np.sort(elevations), nominal, atol=np.radians(0.7)
    )


def hesai_channels(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Their elevations and anticlockwise azimuths, in the order of their numbers."""
    if (table := read_table(path)).find(_CHANNEL) is None:
        raise SimuliError(f"{path}: needs the columns Channel, Elevation and Azimuth")
    _from_table(table, None, None)  # which refuses what we do not model
    order = np.argsort(table.numbers(table.column(_CHANNEL))[:, 0])
    elevations, azimuths = (_angles(table, table.column(name)) for name in (_ELEVATION, _AZIMUTH))
    return elevations[order], -azimuths[order]


def _from_table(table: Table, columns: int | None, period: float | None) -> Lidar:
    """Hesai's has a row for each channel, and a plain one has a row for each ray."""
    if not table.header:
        raise SimuliError(f"{table.path}: needs a header that names its columns")
    azimuth = table.column(_AZIMUTH)
    zenith, time = table.find("zenith"), table.find("time|t")
    elevation = table.column(_ELEVATION) if zenith is None else zenith
    channel = table.find(_CHANNEL)
    for index, name in enumerate(table.header):
        is_known = index in (azimuth, elevation, time, channel, table.find("index"))
        if not (is_known or table.is_text(index)):
            raise SimuliError(f"{table.path}: the column {name!r} is not modelled")
    azimuths, elevations = _angles(table, azimuth), _angles(table, elevation)
    elevations = elevations if zenith is None else np.pi / 2 - elevations
    if np.abs(elevations).max() > np.pi / 2:
        raise SimuliError(f"{table.path}: has an elevation beyond 90°")
    if channel is not None:
        numbers = np.sort(table.numbers(channel)[:, 0])
        if (np.diff(numbers) != 1).any() or time is not None:
            raise SimuliError(f"{table.path}: must list each channel once, with no times")
        order = np.argsort(-elevations, kind="stable")
        count, period, span = columns or DEFAULT_COLUMNS, period or DEFAULT_PERIOD, 2 * np.pi
        if _is_at128(elevations):
            # A mirror sweeps its beams over 120°, in 1200 columns.
            count, span = columns or 1200, np.radians(120)
        return Lidar.spinning(
            elevations[order], count, period=period, azimuth_offsets=-azimuths[order], span=span
        )

    # Livox's time column only counts rays, so the rays are spread over one period.
    ticks = np.arange(len(azimuths)) if time is None else table.numbers(time)[:, 0]
    span = float(np.ptp(ticks))
    duration = period or (span if time is not None and span < 1 else DEFAULT_PERIOD)
    times = duration * (ticks - ticks.min() - span / 2) / (span or 1)
    return Lidar.of_rays(directions_of(azimuths, elevations), times)
