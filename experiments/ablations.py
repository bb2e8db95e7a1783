"""The paper's ablations, small enough for two cores: python -m experiments.ablations LOG."""

import argparse
import dataclasses
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from experiments import common, variants
from simuli_jax.building import train_on
from simuli_jax.logs.log import Log
from simuli_jax.survey.reading import read_log
from simuli_jax.training.config import Config

BASE = Config(
    steps=300,
    frames="8:14",
    max_pixels=33_000,
    max_gaussians=100_000,
    lidar_share=0.5,
    sweep_every=4,
    harmonics_degree=0,
    sky_size=256,
    grid_size=8,
    close_range_weight=0,
    surface_weight=0,
    cover_weight=0,
    refine_sensors=False,
)
COLUMNS = ("psnr", "ssim", "range_median", "drop_accuracy", "chamfer")


class Variant(NamedTuple):
    settings: dict[str, Any] = {}  # noqa: RUF012
    patch: Callable[[], None] = lambda: None
    change: Callable[[Log], Log] = lambda log: log
    paper: tuple[float, float] | tuple[None, None] = (None, None)  # its PSNR and Chamfer


def _shared(weight: float, paper: tuple[float, float]) -> Variant:
    settings = {
        "range_weight": weight,
        "anchor_weight": 0,
        "lidar_share": 0.01,
        "harmonics_degree": 1,
    }
    return Variant(settings, variants.sharing_one_set, paper=paper)


VARIANTS = {
    "The paper's recipe": Variant(paper=(27.12, 0.331)),
    "With our additions": Variant(
        {
            k: getattr(Config, k)
            for k in ("close_range_weight", "surface_weight", "cover_weight", "refine_sensors")
        }
    ),
    "One set, range weight 0": _shared(0, (26.61, 6.248)),
    "One set, 0.001": _shared(0.001, (26.70, 0.718)),
    "One set, 0.01": _shared(0.01, (26.39, 0.475)),
    "One set, 0.1": _shared(0.1, (25.78, 0.393)),
    "No anchoring": Variant({"anchor_weight": 0}),
    "20 anchor neighbours": Variant({"anchor_neighbours": 20}),
    "No bilateral grids": Variant(patch=variants.without_grids, paper=(25.99, 0.337)),
    "No environment map": Variant(patch=variants.without_sky, paper=(26.81, 0.336)),
    "Relocation by opacity": Variant(patch=variants.relocating_by_opacity),
    "Rolling shutter ignored": Variant(
        change=lambda log: variants.with_sensors(log, "cameras", readout=0)
    ),
    "Beam filter off": Variant(
        change=lambda log: variants.with_sensors(log, "lidars", divergence=0)
    ),
    "Beam filter with compensation": Variant(patch=variants.compensating_opacity),
    "The paper's recipe, another seed": Variant({"seed": 1}),
}


def run(job: tuple[str, str, int]) -> list[Any]:
    name, data, steps = job
    common.prepare()
    variant = VARIANTS[name]
    variant.patch()
    config = dataclasses.replace(BASE, steps=steps, **variant.settings)
    log = variant.change(read_log(data, config.read_options))
    with tempfile.TemporaryDirectory() as folder:
        scene = train_on(log, data, Path(folder), config, say=lambda _: None).scene()
    if variant.patch is variants.sharing_one_set:
        scene = variants.as_two_sets(scene)
    figures = common.figures(scene, log)
    return [name, *(figures[column] for column in COLUMNS), *variant.paper]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log")
    parser.add_argument("--steps", type=int, default=BASE.steps)
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    parser.add_argument("--jobs", type=int, default=min(2, os.cpu_count() or 1))
    arguments = parser.parse_args()
    jobs = [(name, arguments.log, arguments.steps) for name in VARIANTS if arguments.only in name]
    rows = []
    with multiprocessing.get_context("spawn").Pool(arguments.jobs, maxtasksperchild=1) as pool:
        for row in pool.imap(run, jobs):
            print("\nDone:", row, file=sys.stderr, flush=True)
            rows.append(row)
    header = ["", "PSNR", "SSIM", "Range, m", "Drop", "Chamfer, m", "Paper: PSNR", "Paper: Chamfer"]
    print(common.table(header, rows))


if __name__ == "__main__":
    main()
