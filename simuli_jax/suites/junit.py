"""A suite's verdicts as JUnit XML, which CI systems show."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from simuli_jax.io.files import writing
from simuli_jax.suites.markup import add
from simuli_jax.suites.results import Result, grouped


def write_junit(path: Path, suite: str, results: Sequence[Result]) -> None:
    """Times are simulated seconds, so the same drives give the same file."""
    root = add(ElementTree.Element(""), "testsuites", name=suite, **_counts(results))
    for (run, scenario), own in grouped(results).items():
        group = add(root, "testsuite", name=(name := f"{run}: {scenario}"), **_counts(own))
        for result in own:
            case = add(group, "testcase", classname=name, name=result.case.name)
            case.set("time", _counts([result])["time"])
            if failures := result.report["failures"]:
                tag, kind = (
                    "error" if result.verdict == "error" else "failure",
                    result.report["ending"],
                )
                add(case, tag, "\n".join(failures), message=failures[0], type=kind)
            add(case, "system-out", "\n".join(filter(None, (result.file, result.video))))
    ElementTree.indent(root)
    with writing(path) as file:
        file.write(b'<?xml version="1.0" encoding="utf-8"?>\n<!--simuli-jax-->\n')
        file.write(ElementTree.tostring(root, "unicode").encode() + b"\n")


def _counts(results: Sequence[Result]) -> dict[str, str]:
    verdicts = [result.verdict for result in results]
    return {
        "tests": str(len(results)),
        "failures": str(verdicts.count("failed")),
        "errors": str(verdicts.count("error")),
        "time": f"{sum(result.report.get('seconds', 0) for result in results):.1f}",
    }
