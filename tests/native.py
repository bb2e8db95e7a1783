"""Builds the back ends that only tests use: emulated CUDA, and the CPU kernels under sanitizers."""

import functools
import hashlib
import importlib.util
import os
import platform
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import jax
import pybind11

from simuli_jax.rendering import backend

ROOT = Path(__file__).parents[1]
CACHE = ROOT / "build" / "tests"
KERNELS, EMULATION = ROOT / "xla_ffi", ROOT / "tests" / "emulation"
SANITIZE, ARM = (bool(os.environ.get(f"SIMULI_{name}")) for name in ("SANITIZE", "ARM"))

_COMPILER = [os.environ.get("CXX", "c++"), "-std=c++17", "-fPIC", "-fvisibility=hidden", "-w"]
_COMPILER += ["-fno-strict-aliasing", "-U_FORTIFY_SOURCE"]
_COMPILER += ["-fcf-protection=none"] * (platform.machine() == "x86_64")
_COMPILER += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] * SANITIZE
_INCLUDES = [KERNELS, EMULATION, jax.ffi.include_dir(), pybind11.get_include()]
_INCLUDES += [sysconfig.get_paths()["include"]]


@functools.cache
def _headers():
    paths = sorted([*KERNELS.rglob("*.h"), *EMULATION.rglob("*.*h")])
    return repr([jax.__version__, pybind11.__version__, *(p.read_text() for p in paths)])


def made(command, text, suffix, compiler=_COMPILER):
    """Runs the compiler, unless it has already made this from the same input."""
    digest = hashlib.sha256(repr([compiler, command, text, _headers()]).encode()).hexdigest()[:20]
    CACHE.mkdir(parents=True, exist_ok=True)
    path = CACHE / f"{digest}{suffix}"
    with filelock.FileLock(f"{path}.lock"):
        if not path.exists():
            partial = path.with_suffix(".partial")
            subprocess.run([*compiler, *command, "-o", partial], input=text, text=True, check=True)
            partial.replace(path)
    return path


def _compiled(source, edit):
    text = source.read_text()
    if edit and edit[0] == source.name:
        assert text.count(edit[1]) == 1
        text = text.replace(*edit[1:])
    flags = ["-O1" if SANITIZE or source.name == "module.cc" else "-O2"]
    if source.name == "kernels.cc":
        # With forced inlining, the sanitizers' checks take minutes to compile.
        flags += ["-Dalways_inline=unused", "-Dflatten=unused"]
        flags += ["-mavx2", "-mfma"] * ("avx2" in backend.instruction_sets())
    return made([*flags, *(f"-I{p}" for p in _INCLUDES), "-c", "-x", "c++", "-"], text, ".o")


@functools.cache
def load(name, edit=None):
    """Registers a back end by this name. `edit` is a file's name, a text in it and its stand-in."""
    if name == "sanitized":
        sources = [KERNELS / "cpu" / "module.cc", KERNELS / "cpu" / "kernels.cc"]
    else:
        sources = [*sorted(EMULATION.glob("*.cc")), *sorted(KERNELS.glob("cuda/*.cu"))]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = list(pool.map(lambda source: _compiled(source, edit), sources))
    library = made(["-shared", *map(str, objects)], "", ".so")
    spec = importlib.util.spec_from_file_location(f"{name}.kernels", library)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    backend.register(module, name)
    return module
