"""A suite's page: maps of pass and fail over the parameters, and every case. It has no script."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from simuli_jax.io.files import writing
from simuli_jax.simulation.scenarios.parameters import Value
from simuli_jax.suites.markup import add
from simuli_jax.suites.results import Result, grouped, tally

_STYLE = """
body { font: 15px system-ui, sans-serif; margin: 2em auto; max-width: 72em; padding: 0 1em }
h1, h2, td { overflow-wrap: anywhere }
table { border-collapse: collapse; width: 100% }
th, td { border-top: 1px solid #ddd; padding: .3em .6em; text-align: left; vertical-align: top }
tr:target { background: #fff6d5 }
td p { margin: 0 } video { display: block; margin-top: .4em; max-width: 100% }
svg text { font-size: 12px } svg a text { font-size: 15px; fill: white }
.passed { color: #17753a; fill: #17753a } .failed { color: #c62828; fill: #c62828 }
.error { color: #8a5a00; fill: #8a5a00 }
"""
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; media-src 'self' file:"
_SIGNS = {"passed": "✓", "failed": "✗", "error": "!"}  # in the order that they are drawn
_COLUMNS = {
    "progress_to_obstacle": ("Progress", ".0%"),
    "min_gap": ("Gap, m", ".2f"),
    "min_time_to_collision_ahead": ("To collision, s", ".1f"),
    "max_deceleration": ("Braking, m/s²", ".1f"),
    "max_jerk": ("Jerk, m/s³", ".0f"),
    "coverage": ("Coverage", ".2f"),
}
_MOST_AXES, _MOST_TICKS = 4, 7
_LEFT, _RIGHT, _TOP, _BOTTOM = 90, 350, 20, 200  # of a map's marks, in pixels


def write_page(path: Path, suite: str, results: Sequence[Result]) -> None:
    root = Element("html", lang="en")
    head, body = add(root, "head"), add(root, "body")
    add(head, "meta", charset="utf-8")
    add(head, "meta", name="generator", content="simuli-jax")
    add(head, "meta", http_equiv="Content-Security-Policy", content=_POLICY)
    add(head, "title", suite)
    add(head, "style", _STYLE)
    add(body, "h1", f"{suite}: {tally(results)}")
    for number, ((run, scenario), own) in enumerate(grouped(results).items()):
        section = add(body, "section")
        add(section, "h2", f"{scenario} on {run}: {tally(own)}")
        anchored = {f"case-{number}-{index}": result for index, result in enumerate(own)}
        names = [*own[0].case.varied][:_MOST_AXES]
        for axes in itertools.combinations(names, min(len(names), 2)) if names else ():
            _map(section, anchored, *axes)
        _table(section, anchored)
    with writing(path) as file:
        file.write(f"<!doctype html>{ElementTree.tostring(root, 'unicode', 'html')}\n".encode())


def _map(parent: Element, results: dict[str, Result], across: str, up: str = "") -> None:
    """Where cases share a place, the worst is on top."""
    bottom = _BOTTOM if up else _TOP
    svg = add(parent, "svg", width=_RIGHT + 30, height=bottom + 60, role="img")
    places = []
    for name, ends in ((across, (_LEFT, _RIGHT)), (up, (bottom, _TOP))):
        own, ticks = _axis([r.case.varied.get(name, "") for r in results.values()], ends)
        places.append(own)
        for word, place in ticks.items():
            x, y, side = (
                (place, bottom + 30, "middle") if name == across else (_LEFT - 20, place + 4, "end")
            )
            add(svg, "text", word, x=round(x), y=round(y), text_anchor=side)
    add(svg, "text", across, x=(_LEFT + _RIGHT) / 2, y=bottom + 50, text_anchor="middle")
    add(
        svg,
        "text",
        up,
        transform=f"translate(14 {(_TOP + bottom) / 2}) rotate(-90)",
        text_anchor="middle",
    )
    marks = zip(results.items(), *places, strict=True)
    for (anchor, result), x, y in sorted(marks, key=lambda m: [*_SIGNS].index(m[0][1].verdict)):
        link = add(svg, "a", href=f"#{anchor}")
        add(link, "title", " ".join([f"{result.case.name}:", result.verdict]))
        add(link, "circle", cx=round(x), cy=round(y), r=11, class_=result.verdict)
        add(link, "text", _SIGNS[result.verdict], x=round(x), y=round(y) + 5, text_anchor="middle")


def _axis(values: Sequence[Value], ends: tuple[int, int]) -> tuple[list[float], dict[str, float]]:
    """Each value's pixel, and those of the labels."""
    if any(isinstance(value, str) for value in values):
        words = [*dict.fromkeys(map(str, values))]
        ticks = dict(zip(words, np.linspace(*ends, len(words)).tolist(), strict=True))
        return [ticks[str(value)] for value in values], ticks
    numbers = np.array(values, float)
    span, shown = (numbers.min(), numbers.max()), np.unique(numbers)
    shown = shown if len(shown) <= _MOST_TICKS else np.linspace(*span, 5)
    ticks = {f"{value:.3g}": float(np.interp(value, span, ends)) for value in shown}
    return np.interp(numbers, span, ends).tolist(), ticks


def _table(parent: Element, results: dict[str, Result]) -> None:
    table = add(parent, "table")
    heading = add(table, "tr")
    for title in ("Case", "Verdict", *(title for title, _ in _COLUMNS.values())):
        add(heading, "th", title)
    for anchor, result in sorted(results.items(), key=lambda item: item[1].verdict == "passed"):
        row, report = add(table, "tr", id=anchor), result.report
        add(add(row, "td"), "a", result.case.name, href=result.file)
        add(cell := add(row, "td"), "strong", result.verdict, class_=result.verdict)
        faults = [f"At fault: the {hit['at_fault']}." for hit in report["collisions"][:1]]
        for sentence in (*report["failures"], *faults):
            add(cell, "p", sentence)
        if result.video:
            add(cell, "video", src=result.video, controls="", preload="none", width=520)
        for key, (_, form) in _COLUMNS.items():
            add(row, "td", "" if report.get(key) is None else format(report[key], form))
