"""A suite's folder: each case's report and video, kept as they come, so that it can resume."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tqdm

from simuli_jax.errors import SimuliError
from simuli_jax.io import claims
from simuli_jax.io.files import read_json, write_json, writing
from simuli_jax.io.workers import Lost, Pool
from simuli_jax.suites.cases import Case, drive, error_report

FORMAT_VERSION = 1
SUMMARY, JUNIT, PAGE = "suite.json", "junit.xml", "index.html"
_MARKS = {
    SUMMARY: rb'\{\s*"format_version": \d+,\s*"suite"',
    JUNIT: rb"<\?xml[^>]*>\s*<!--simuli-jax-->",
    PAGE: rb'<!doctype html>.{0,200}content="simuli-jax"',
}
_BULKY = ("steps", "actors")


class Result(NamedTuple):
    case: Case
    report: dict[str, Any]  # judged by the case's limits, and without its steps
    file: str  # of the whole report, from the suite's folder
    video: str | None = None

    @property
    def verdict(self) -> str:
        if self.report["ending"] == "error":
            return "error"
        return "passed" if self.report["passed"] else "failed"


def grouped(results: Sequence[Result]) -> dict[tuple[str, str], list[Result]]:
    """By run and scenario."""
    groups = collections.defaultdict(list)
    for result in results:
        groups[result.case.run_name, result.case.scenario_name].append(result)
    return groups


def tally(results: Sequence[Result]) -> str:
    counts = collections.Counter(result.verdict for result in results)
    errors = f", and {counts['error']} ended in an error" * bool(counts["error"])
    return f"{counts['passed']} of {len(results)} passed{errors}"


@contextlib.contextmanager
def holding(folder: Path) -> Iterator[bool]:
    """Gives whether the last suite there had finished. Its verdicts go, whatever comes of this."""
    claims.require_path(folder)
    with claims.holding(folder):
        was_finished = (folder / SUMMARY).exists()
        for name, mark in _MARKS.items():
            claims.claim(folder / name, claims.marked(mark))
        for name in _MARKS:
            (folder / name).unlink(missing_ok=True)
        claims.clear_drafts([folder / "cases"])
        yield was_finished


def driven(
    cases: Sequence[Case], folder: Path, pool: Pool, resume: bool, say: Callable[[str], None]
) -> list[Result]:
    """In the cases' order. One that ended in an error is always driven again."""
    distinct, kept = {case.key: case for case in cases}, {}
    for key in distinct:
        with contextlib.suppress(SimuliError):
            if resume and (report := read_json(_path(folder, key)))["ending"] != "error":
                kept[key] = _brief(report)
        if key not in kept:
            _path(folder, key).unlink(missing_ok=True)
            _path(folder, key, "mp4").unlink(missing_ok=True)
    if kept:
        say(
            f"{len(kept)} drives are kept, as their run, scenario and policy's Python files are "
            "unchanged. --overwrite drives them again."
        )
    todo = [case for key, case in distinct.items() if key not in kept]
    with contextlib.closing(pool.mapped(drive, todo)) as work:
        for case, report in tqdm.tqdm(work, total=len(todo), unit="case", disable=None):
            if isinstance(report, Lost):
                report = error_report(f"{report.cause}, or the policy outlasted the timeout")
            write_json(_path(folder, case.key), case.limits.judged(report))
            kept[case.key] = _brief(report)
    return [Result(c, c.limits.judged(kept[c.key]), f"cases/{c.key}.json") for c in cases]


def filmed(results: Sequence[Result], folder: Path, pool: Pool) -> list[Result]:
    """With a video of each drive that failed."""
    from simuli_jax.suites.films import film

    failed = {r.case.key: r.case for r in results if r.verdict == "failed"}
    todo = [case for key, case in failed.items() if not _path(folder, key, "mp4").exists()]
    jobs = [(case, read_json(_path(folder, case.key))) for case in todo]
    with contextlib.closing(pool.mapped(film, jobs)) as work:
        for (case, _), data in tqdm.tqdm(work, total=len(jobs), unit="video", disable=None):
            if not isinstance(data, Lost):
                with writing(_path(folder, case.key, "mp4")) as file:
                    file.write(data)
    made = {key for key in failed if _path(folder, key, "mp4").exists()}
    return [
        r._replace(video=f"cases/{r.case.key}.mp4") if r.case.key in made else r for r in results
    ]


def write_summary(folder: Path, suite: str, results: Sequence[Result]) -> None:
    rows = [
        {"run": r.case.run_name, "name": r.case.name, "verdict": r.verdict}
        | {**r.report, "scenario": r.case.scenario_name, **r.case.scenario.draw}
        | {"report": r.file, "video": r.video}
        for r in results
    ]
    passed = all(result.verdict == "passed" for result in results)
    summary = {"format_version": FORMAT_VERSION, "suite": suite, "passed": passed, "cases": rows}
    write_json(folder / SUMMARY, summary)


def _brief(report: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in report.items() if key not in (*_BULKY, "format_version")}


def _path(folder: Path, key: str, ending: str = "json") -> Path:
    return folder / "cases" / f"{key}.{ending}"
