"""The pool, with workers that die. Its tasks are the standard library's, to start fast."""

import functools
import os
import runpy

import pytest

from simuli_jax.errors import SimuliError
from simuli_jax.io.workers import Lost, Pool

DIES_ONCE = """
import os, pathlib
if not (mark := pathlib.Path(__file__).with_suffix(".died")).exists():
    mark.touch()
    os._exit(0)
"""


def outcomes(pool, folder, **scripts):
    for name, text in scripts.items():
        (folder / f"{name}.py").write_text(text + "\nglobals().clear()")
    paths = [str(folder / f"{name}.py") for name in scripts]
    results = dict(pool.mapped(runpy.run_path, paths))
    return [results[path] for path in paths]


def test_a_lost_worker_loses_no_item_and_a_deadly_item_is_named(tmp_path):
    found = outcomes(Pool(2), tmp_path, a="", once=DIES_ONCE, always="import os; os._exit(0)", b="")
    assert found == [{}, {}, Lost(), {}]


@pytest.mark.parametrize("workers", [0, 1])
def test_results_go_with_their_items_and_errors_reach_the_caller(workers):
    assert dict(Pool(workers).mapped(functools.partial(pow, 2), [1, 5])) == {1: 2, 5: 32}
    with pytest.raises(ValueError, match="invalid literal"):
        list(Pool(workers).mapped(int, ["one"]))


def test_closing_early_stops_the_workers():
    results = Pool(1).mapped(os.readlink, ["/proc/self"] * 3)
    process = int(next(results)[1])
    results.close()
    with pytest.raises(ProcessLookupError):
        os.kill(process, 0)


def test_a_cluster_that_is_not_there_is_named():
    with pytest.raises(SimuliError, match="no Dask scheduler"):
        list(Pool(cluster="nonsense://").mapped(int, ["1"]))
