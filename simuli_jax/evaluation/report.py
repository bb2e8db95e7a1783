"""One HTML page that needs no other file."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
import PIL.Image

from simuli_jax.evaluation import comparison, scores
from simuli_jax.evaluation.scores import Score
from simuli_jax.io.files import writing
from simuli_jax.logs.log import Log
from simuli_jax.outputs.pictures import Picture
from simuli_jax.simulation.simulator import Simulator, reduced

_SHOWN_IMAGES, _SHOWN_SWEEPS, _MAX_WIDTH = 8, 3, 960
_LOSSES = {
    "photo": "Colour error",
    "ssim": "Structure error",
    "range": "Range error",
    "intensity": "Intensity error",
    "drop": "Ray drop error",
}
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; max-width: 1300px; margin: 2em auto; padding: 0 1em }
td, th { padding: 2px 16px 2px 0; text-align: left }
.row { display: flex; flex-wrap: wrap; gap: 8px }
figure { margin: 0 0 8px; flex: 1 1 280px } .curves figure { flex: 0 1 240px }
.wide figure { flex-basis: 100% } img, svg { width: 100% } figcaption { color: #555 }
"""


def _figure(caption: str, content: str) -> str:
    return f"<figure>{content}<figcaption>{escape(caption)}</figcaption></figure>"


def _image(caption: str, picture: Picture) -> str:
    image, data = PIL.Image.fromarray(picture), io.BytesIO()
    image.thumbnail((_MAX_WIDTH, _MAX_WIDTH))
    image.save(data, "webp", quality=92)
    source = f"data:image/webp;base64,{base64.b64encode(data.getvalue()).decode()}"
    return _figure(caption, f'<img alt="{escape(caption)}" src="{source}">')


def _curve(name: str, curves: Sequence[dict[str, float]]) -> str:
    steps, values = np.array([(row["step"], row[name]) for row in curves if name in row]).T
    heights = np.log(np.maximum(values, 1e-12))
    x, y = 200 * steps / steps.max(), 95 - 90 * (heights - heights.min()) / (np.ptp(heights) or 1)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))
    line = f'<polyline points="{points}" fill="none" stroke="#27e"/>'
    svg = f'<svg viewBox="0 0 200 100" style="background: #f4f4f4">{line}</svg>'
    return _figure(f"{_LOSSES.get(name, name)}: {values[0]:.2g} to {values[-1]:.2g}", svg)


def _table(rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f"<table><tr>{head}</tr>{body}</table>"


def _title(name: str) -> str:
    title, unit = scores.FIGURES[name]
    return title if unit == "1" else f"{title} ({unit})"


def _by_sensor(frames: Sequence[Score]) -> str:
    """One table for the cameras and one for the LiDARs, with a column for each sensor."""
    sensors, tables = scores.by_sensor(frames), []
    for speed in ("camera_speed", "lidar_speed"):
        if own := {name: table for name, table in sensors.items() if speed in table}:
            rows = [
                [
                    _title(name),
                    *(f"{t[name]['value']:.4g}" if name in t else "" for t in own.values()),
                ]
                for name in scores.FIGURES
                if any(name in table for table in own.values())
            ]
            tables.append(_table(rows, ["", *own]))
    return f"<h2>By sensor</h2>{'<br>'.join(tables)}"


def _frames(
    heading: str, ranked: Sequence[Score], count: int, simulator: Simulator, log: Log
) -> str:
    if not ranked:
        return ""
    names = [name for name in scores.FIGURES if name in ranked[-1].figures and "speed" not in name]
    titles = [_title(name) for name in names]

    def cells(score: Score) -> list[str]:
        return [f"{score.figures.get(name, np.nan):.4g}" for name in names]

    parts = [f"<h2>{heading}, worst first</h2>"]
    for score in ranked[:count]:
        figures = ", ".join(
            f"{title} {value}" for title, value in zip(titles[:3], cells(score), strict=False)
        )
        parts.append(f"<h3>{escape(f'{score.frame.sensor}/{score.frame.name}: {figures}')}</h3>")
        for row in comparison.drawn(*comparison.compare(simulator, log, score.frame)[:2]):
            height, width = row[0][1].shape[:2]
            kind = "row wide" if width > 4 * height else "row"
            parts.append(f'<div class="{kind}">{"".join(_image(*item) for item in row)}</div>')
    rows = [[f"{s.frame.sensor}/{s.frame.name}", *cells(s)] for s in ranked]
    parts.append(
        f"<details><summary>All {len(rows)}</summary>{_table(rows, ['Frame', *titles])}</details>"
    )
    return "".join(parts)


def write_report(
    path: Path,
    title: str,
    frames: Sequence[Score],
    curves: Sequence[dict[str, float]],
    simulator: Simulator,
    log: Log,
) -> None:
    summary, simulator = scores.summary(frames).items(), reduced(simulator, _MAX_WIDTH**2)
    figures = [
        (scores.FIGURES[n][0], scores.shown(f)) for n, f in summary if f["value"] is not None
    ]
    images = sorted((s for s in frames if "psnr" in s.figures), key=lambda s: s.figures["psnr"])
    sweeps = [score for score in frames if "lidar_speed" in score.figures]
    sweeps.sort(key=lambda score: -score.figures.get("chamfer", np.inf))
    losses = dict.fromkeys(name for row in curves for name in row if name != "step")
    page = (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>{_table(figures)}{_by_sensor(frames)}"
        '<h2>Training losses, on a log scale</h2><div class="row curves">'
        f"{''.join(_curve(name, curves) for name in losses)}</div>"
        + _frames("Images", images, _SHOWN_IMAGES, simulator, log)
        + _frames("Sweeps", sweeps, _SHOWN_SWEEPS, simulator, log)
    )
    with writing(path) as file:
        file.write(page.encode(errors="replace"))
