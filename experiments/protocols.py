"""The paper's full protocols, for a GPU: python -m experiments.protocols PROTOCOL DATA OUTPUT.

DATA holds the sequences, and further arguments go to `train`. It resumes where it stopped.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import common
from simuli_jax.evaluation.scores import FIGURES

_PANDASET = dict.fromkeys(
    ("001", "011", "016", "028", "053", "063", "084", "106", "123", "158"), ""
)
# The paper names no Waymo segments. These are LiDAR-RT's, which it follows.
_WAYMO_STATIC = dict.fromkeys(
    ("11379226583756500423", "10676267326664322837", "17761959194352517553", "1172406780360799916"),
    "0:50",
)
_WAYMO_DYNAMIC = {
    "1083056852838271990": "147:197",
    "13271285919570645382": "50:100",
    "10072140764565668044": "0:50",
    "10500357041547037089": "147:197",
}


class Protocol(NamedTuple):
    preset: str
    frames: dict[str, str]  # by sequence
    hold_out_every: int


PROTOCOLS = {
    "pandaset_novel_views": Protocol("pandaset", _PANDASET, 2),
    "pandaset_reconstruction": Protocol("pandaset", _PANDASET, 0),
    "waymo_static": Protocol("waymo", _WAYMO_STATIC, 5),
    "waymo_dynamic": Protocol("waymo", _WAYMO_DYNAMIC, 5),
}


def find(data: Path, name: str) -> Path:
    for pattern in (name, f"*{name}_*.tfrecord", f"vehicle_pose/{name}_*.parquet"):
        for path in data.glob(pattern):
            return path
    raise SystemExit(f"{data}: has no sequence {name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("protocol", choices=PROTOCOLS)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--sequences", nargs="+", help="in place of the protocol's own")
    parser.add_argument("--lpips_weights", default="")
    arguments, rest = parser.parse_known_args()
    protocol, rows = PROTOCOLS[arguments.protocol], []
    logs = {name: find(arguments.data, name) for name in arguments.sequences or protocol.frames}
    for name, log in logs.items():
        run = arguments.output / arguments.protocol / name
        train = [f"--flagfile={protocol.preset}.flags", "--flagfile=paper.flags", f"--data={log}"]
        train += [
            f"--frames={protocol.frames.get(name, '')}",
            f"--hold_out_every={protocol.hold_out_every}",
        ]
        evaluate = [f"--run={run}", f"--split={'test' if protocol.hold_out_every else 'all'}"]
        evaluate += [f"--lpips_weights={arguments.lpips_weights}"]
        for command, flags in (
            ("train", [*train, f"--output={run}", *rest]),
            ("evaluate", evaluate),
        ):
            subprocess.run([sys.executable, "-m", f"simuli_jax.{command}", *flags], check=True)
        metrics = json.loads((run / "metrics.json").read_text())["metrics"]
        rows.append([metrics[figure]["value"] for figure in FIGURES])
    named = [[name, *row] for name, row in zip(logs, rows, strict=True)]
    print(common.table(["", *FIGURES], [*named, ["Mean", *np.array(rows, float).mean(0).tolist()]]))


if __name__ == "__main__":
    main()
