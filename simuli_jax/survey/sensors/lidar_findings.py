"""Says what was guessed of a LiDAR."""

from collections.abc import Iterator

import numpy as np

from simuli_jax.logs.findings import Finding
from simuli_jax.logs.recording import Points
from simuli_jax.sensors.lidars import Lidar
from simuli_jax.survey.sensors.sweeps import SweepReader


def lidar_findings(reader: SweepReader) -> Iterator[Finding]:
    stream, fit, timing = reader.stream, reader.fit, reader.fit.timing

    def said(text: str, *keys: str) -> Finding:
        return Finding(text, reader.name, keys)

    if isinstance(stream.pattern, Lidar):
        return
    if fit.guess:
        yield said(fit.guess)
    if not stream.intensity_scale:
        yield said(f"an intensity of {fit.intensity_scale:g} is taken as full", "intensity_scale")
    if timing.is_instant:
        text = "its points have no times and show no turning head, so each cloud is taken as "
        yield said(text + "deskewed to its stamp", "compensated")
    elif stream.points == Points.UNKNOWN and fit.points == Points.COMPENSATED:
        yield said("its sweeps were already motion-compensated, which is undone", "compensated")
    if not (fit.has_times or timing.is_instant) and stream.start_azimuth is None:
        start = timing.start_azimuth
        text = (
            f"its points have no times, so each sweep is taken as one "
            f"{'anti' * (not timing.clockwise)}clockwise turn of {timing.period:.3g} s from "
            + ("its first point" if start is None else f"{round(np.degrees(start)) % 360}°")
        )
        yield said(text, "clockwise", "period", "start_degrees")
    if fit.needs_stamp and stream.stamp_is_guessed:
        yield said(f"its stamps are taken as the {timing.stamp} of each sweep", "stamp")
    if not fit.table:
        yield said("no spinning beams fit its clouds, so its rays are a list with no drops")
    elif fit.table.rings is None and not stream.pattern:
        yield said(f"its points have no rings; {len(fit.table.leads)} beams fit them")
