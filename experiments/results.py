"""Trains and scores every real drive, and writes the table in docs/results.md.

    python -m experiments.results FOLDER... [--quick] [--drives=a,b] [FLAG OF TRAIN...]

Drives are looked for under the FOLDERs. The same command goes on where it was stopped, and trains
a drive anew once the package or its flags have changed. Only full runs with no further flags are
written to the manual.
"""

import argparse
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import simuli_jax
from experiments import common
from experiments.real_drives import DRIVES, RealDrive
from simuli_jax.io.files import write_json

ROOT = Path(__file__).parents[1]
START, END = "<!-- experiments.results writes from here -->", "<!-- to here -->"
QUICK = ("--steps=400", "--max_gaussians=100000", "--max_pixels=60000")
# Each figure's heading, and how many digits it is given.
COLUMNS = {
    "psnr": ("PSNR", 2),
    "ssim": ("SSIM", 3),
    "whole_psnr": ("PSNR with the own vehicle", 2),
    "range_median": ("Range, median, m", 4),
    "range_within_10cm": ("Within 10 cm", 3),
    "intensity_rmse": ("Intensity RMSE", 3),
    "drop_accuracy": ("Drop accuracy", 3),
    "chamfer": ("Chamfer, m", 3),
    "cpu_minutes": ("CPU minutes", 1),
    "memory_gb": ("Peak memory, GB", 1),
}
# What is known of one drive: its `flags`, the `code`'s digest, the `hardware`, the `cost` so far,
# and its `figures` once it is scored. `before` holds the figures that those replaced.
Record = dict[str, Any]


def code_digest() -> str:
    package = Path(simuli_jax.__file__).parent
    kinds = (".py", ".flags", ".so")
    files = sorted(file for file in package.rglob("*") if file.suffix in kinds)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def stored(folder: Path) -> Record:
    file = folder / "record.json"
    return json.loads(file.read_text()) if file.exists() else {}


def measure(drive: RealDrive, log: Path, folder: Path, flags: Sequence[str], quick: bool) -> Record:
    """Only quick runs share compiled programs, so the cost of a full one is from empty caches."""
    flags = [
        *drive.flags.split(),
        "--flagfile=cpu.flags",
        *(*QUICK, *drive.quick.split()) * quick,
        *flags,
    ]
    record, work = stored(folder), folder / "work"
    job = {"log": str(log), "flags": flags, "code": code_digest(), "hardware": common.hardware()}
    if any(record.get(key) != value for key, value in job.items()):
        if record:  # so the folder is ours
            shutil.rmtree(work, ignore_errors=True)
        record = job | {"cost": {}, "before": record.get("figures") or record.get("before", {})}
    if "figures" not in record:
        work.mkdir(parents=True, exist_ok=True)
        caches = {"XDG_CACHE_HOME": str(work / "cache")}
        caches["JAX_COMPILATION_CACHE_DIR"] = str((folder.parent if quick else work) / "compiled")
        places = [f"--data={drive.as_trained(log, work / 'log')}", f"--output={work / 'run'}"]
        _train([*flags, *places], caches, record, folder / "record.json")
        record["figures"] = _scored(work / "run", drive, caches) | record["cost"]
        write_json(folder / "record.json", record)
    return record


def _train(flags: Sequence[str], caches: dict[str, str], record: Record, file: Path) -> None:
    """Adds what it cost to the record, also when it is stopped."""
    write_json(file, record)
    command = [sys.executable, "-m", "simuli_jax.train", *flags]
    with subprocess.Popen(command, stdout=sys.stderr, env=os.environ | caches) as process:
        # Training saves when it is interrupted, and is waited for.
        stops = (signal.SIGINT, signal.SIGTERM)
        usual = [
            signal.signal(stop, lambda *_: os.kill(process.pid, signal.SIGTERM)) for stop in stops
        ]
        _, status, used = os.wait4(process.pid, 0)
        for stop, handler in zip(stops, usual, strict=True):
            signal.signal(stop, handler)
    cost, code = record["cost"], os.waitstatus_to_exitcode(status)
    cost["cpu_minutes"] = cost.get("cpu_minutes", 0) + (used.ru_utime + used.ru_stime) / 60
    cost["memory_gb"] = max(cost.get("memory_gb", 0), used.ru_maxrss * 1024 / 1e9)
    write_json(file, record)
    if code in (*(128 + stop for stop in stops), *(-stop for stop in stops)):
        raise KeyboardInterrupt
    if code:
        raise ChildProcessError(f"training ended with status {code}")


def _scored(run: Path, drive: RealDrive, caches: dict[str, str]) -> dict[str, float]:
    """In a process of its own, with the caches that training left."""
    command = [
        sys.executable,
        "-m",
        "experiments.held_out",
        str(run),
        json.dumps(drive.vehicle_rows),
    ]
    done = subprocess.run(
        command, stdout=subprocess.PIPE, env=os.environ | caches, cwd=ROOT, check=False
    )
    if done.returncode:
        raise ChildProcessError(f"scoring ended with status {done.returncode}")
    return json.loads(done.stdout.splitlines()[-1])


def table(records: Mapping[str, Record], changes: bool = False) -> str:
    def cell(record: Record, name: str) -> str:
        digits, now, before = COLUMNS[name][1], record["figures"], record["before"]
        if name not in now or (name == "whole_psnr" and abs(now[name] - now["psnr"]) < 1e-3):
            return ""
        change = f" ({now[name] - before[name]:+.{digits}f})" if changes and name in before else ""
        return f"{now[name]:.{digits}f}{change}"

    rows = [[DRIVES[key].title, *(cell(r, name) for name in COLUMNS)] for key, r in records.items()]
    return common.table(["Drive", *(heading for heading, _ in COLUMNS.values())], rows)


def write_manual(page: Path, output: Path) -> None:
    """With every drive in `output` that today's code has trained in full, with no further flags."""
    digest, records = code_digest(), {}
    for key, drive in DRIVES.items():
        record, usual = stored(output / key), [*drive.flags.split(), "--flagfile=cpu.flags"]
        if "figures" in record and (record["code"], record["flags"]) == (digest, usual):
            records[key] = record
    before, _, rest = page.read_text().partition(START)
    if END not in rest:
        raise SystemExit(f"{page}: lacks the lines {START} and {END}")
    if records:
        lines = [table(records), f"On {'; '.join({r['hardware']: 0 for r in records.values()})}."]
        if missing := [drive.title for key, drive in DRIVES.items() if key not in records]:
            lines[1] += f" Not measured: {'; '.join(missing)}."
        page.write_text("\n\n".join([before + START, *lines, END + rest.partition(END)[2]]))
        print(f"Wrote {page}")


def _arguments(arguments: Sequence[str] | None) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="a short, small run of each")
    parser.add_argument("--drives", default=",".join(DRIVES), help="default: %(default)s")
    parser.add_argument("--output", type=Path, default=Path("runs/results"), help="for the runs")
    parser.add_argument(
        "--page", type=Path, default=ROOT / "docs/results.md", help="where the table goes"
    )
    options, flags = parser.parse_known_args(arguments)
    if unknown := set(options.drives.split(",")) - set(DRIVES):
        parser.error(f"there is no drive {min(unknown)!r}, only {', '.join(DRIVES)}")
    if absent := [folder for folder in options.folders if not folder.is_dir()]:
        parser.error(f"{absent[0]}: there is no such folder")
    return options, flags


def main(arguments: Sequence[str] | None = None) -> int:
    options, flags = _arguments(arguments)
    output, records, failed = (
        options.output.resolve() / ("quick" if options.quick else "full"),
        {},
        0,
    )
    for key in options.drives.split(","):
        drive = DRIVES[key]
        if not (log := drive.found_under(options.folders)):
            print(f"Skipping {drive.title}: no folder there ends in {drive.folder}", flush=True)
            continue
        try:
            records[key] = measure(drive, log, output / key, flags, options.quick)
            print(table({key: records[key]}).splitlines()[-1], file=sys.stderr, flush=True)
        except ChildProcessError as error:
            print(f"{drive.title} failed: {error}", flush=True)
            failed += 1
    print(table(records, changes=True))
    if not (options.quick or flags):
        write_manual(options.page, output)
    return int(failed > 0 or not records)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
