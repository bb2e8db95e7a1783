import contextlib
import importlib
import os
from unittest import mock

import filelock
import jax
import pytest
from hypothesis import HealthCheck, settings

from experiments.write_street import write
from simuli_jax.building import fit
from simuli_jax.commands import devices
from simuli_jax.rendering import backend
from tests import helpers, native
from tests.arm import remote

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

CPU_BACK_ENDS = ("sanitized",) if native.SANITIZE else backend.instruction_sets()
CPU_BACK_ENDS += ("neon",) * native.ARM


@pytest.fixture(scope="session", autouse=True)
def compilation_cache():
    """Shared with the commands that tests start, and kept out of the user's own."""
    os.environ["XDG_CACHE_HOME"] = str(native.CACHE)
    folder = native.CACHE / "simuli-jax" / backend.hardware_tag()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@contextlib.contextmanager
def using(name):
    if name == "cuda_gpu":
        if jax.default_backend() != "gpu":
            pytest.skip("needs a real GPU")
        yield
        return
    if name in ("cuda_emulated", "sanitized"):
        native.load(name)
    calls = mock.patch.object(backend, "call", remote.call if name == "neon" else backend.call)
    with backend.chosen(name), jax.default_device(jax.devices("cpu")[0]), calls:
        yield


@pytest.fixture(
    params=[*CPU_BACK_ENDS, "cuda_emulated", pytest.param("cuda_gpu", marks=pytest.mark.gpu)]
)
def back_end(request):
    """Runs a test on every back end that this machine has."""
    with using(request.param), jax.default_matmul_precision("highest"):
        yield request.param


@pytest.fixture(scope="session")
def street_run(tmp_path_factory):
    """The folder of a small finished run on the synthetic street. Tests must not change it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "street_run"
    with filelock.FileLock(f"{folder}.lock"):
        fit("synthetic", folder, helpers.SMALL)
    return folder


@pytest.fixture
def street_folder(tmp_path):
    """The tiny street as a plain folder, under an awkward name."""
    write(folder := tmp_path / "mon trajet [été]", helpers.tiny_log())
    return folder


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs a command in this process, and gives what it printed."""
    monkeypatch.setattr(devices, "keep_freed_memory", lambda: None)

    def run(name, *arguments, status=0):
        found = importlib.import_module(f"simuli_jax.{name}").main([*map(str, arguments)])
        printed = capsys.readouterr()
        assert found == status, printed.err
        if status:
            assert printed.err.splitlines()[-1].startswith("error: ")
        return printed.err.splitlines()[-1] if status else printed.out

    return run
