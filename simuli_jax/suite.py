"""Drives a policy through runs × scenarios × parameters, and judges every case against limits.

    python -m simuli_jax.suite examples/suite.yaml --runs=runs/my_drive --output=results

The exit status is 0 if every case passed, 3 if any failed, and 1 or 2 for an error in any.
"""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from absl import flags

from simuli_jax.commands import cli, pooling
from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.suites import results
from simuli_jax.suites.files import read_suite
from simuli_jax.suites.junit import write_junit
from simuli_jax.suites.page import write_page

_FAILED = 3


def _flags() -> flags.FlagValues:
    f = flags.FlagValues()
    cli.define(f, "suite", str, "The suite's file. It may also come first, with no flag.")
    cli.define(f, "output", str, "The folder to write. By default, FILE_results beside the file.")
    cli.define(f, "runs", [], "Runs' folders, in the place of the file's.")
    cli.define(f, "policy", "", "FILE.py:NAME or MODULE:NAME, in the place of the file's.")
    cli.define(
        f, "driver", "", "HOST:PORT of an AlpaSim driver, in the place of the file's policy."
    )
    cli.define(f, "seed", int, "In the place of the file's.", 0)
    cli.define(f, "videos", True, "Make a video of each drive that fails.")
    cli.define(f, "overwrite", False, "Drive every case again, even one that has a report.")
    pooling.define(f)
    return f


def _suite(f: flags.FlagValues) -> int:
    path, pool = Path(cli.required(f, "suite")).expanduser(), pooling.pool_of(f)
    folder = Path(f.output).expanduser() if f.output else path.parent / f"{path.stem}_results"
    if not path.is_file():
        raise SimuliError(f"{path}: the file is missing")
    with results.holding(folder) as was_finished:
        cases = read_suite(path, f.runs, f.policy, f.driver, f.seed)
        if f.videos:
            with needing_extra("video", "a suite without --novideos"):
                importlib.import_module("av")
        # Nothing says whether a driver has changed, so only a suite that was cut short trusts it.
        resume = not (f.overwrite or (cases[0].setup.driver and was_finished))
        found = results.driven(cases, folder, pool, resume, print)
        found = results.filmed(found, folder, pool) if f.videos else found
        write_junit(folder / results.JUNIT, path.stem, found)
        write_page(folder / results.PAGE, path.stem, found)
        results.write_summary(folder, path.stem, found)
    for (run, scenario), own in results.grouped(found).items():
        print(f"{scenario} on {run}: {results.tally(own)}")
    print(f"In all, {results.tally(found)}. The page is {folder / results.PAGE}")
    for result in found:
        if result.verdict == "error":
            case = result.case
            where = f"{case.scenario_name} on {case.run_name}, {case.name}"
            raise SimuliError(f"{where}: {result.report['error']}")
    return 0 if all(result.verdict == "passed" for result in found) else _FAILED


def main(arguments: Sequence[str] | None = None) -> int:
    words = [*(sys.argv[1:] if arguments is None else arguments)]
    if words and not words[0].startswith("-"):
        words[0] = f"--suite={words[0]}"
    first = ("suite", "output", "runs", "policy", "driver", "workers", "cluster", "videos")
    return cli.execute(__doc__, _flags(), _suite, words, first)


if __name__ == "__main__":
    sys.exit(main())
