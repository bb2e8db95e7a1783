"""The kernels for 64-bit ARM, cross-compiled and run under qemu, in the place of `backend.call`.

Numbers are 64-bit. A call is a name, its arguments and its results, each list after its length. An
array is its XLA type, rank, shape and size in bytes; then an argument's bytes, or the argument
that a result lies in, or -1. The answer is an error's text after its length, and the results.
"""

import functools
import subprocess
import threading

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from tests import native

_COMPILER = ["aarch64-linux-gnu-g++", "-std=c++17", "-w", "-fno-strict-aliasing"]
_COMPILER += ["-fno-math-errno", "-ffp-contract=fast"]
_XLA_TYPES = {"bool": 1, "int32": 4, "uint8": 6, "float16": 10, "float32": 11}
_lock = threading.Lock()


@functools.cache
def runner():
    includes = [f"-I{native.KERNELS}", f"-I{jax.ffi.include_dir()}"]
    sources = {"-O3": native.KERNELS / "cpu" / "kernels.cc"}
    sources["-O0"] = native.ROOT / "tests" / "arm" / "runner.cc"
    objects = [
        native.made([level, *includes, "-c", "-x", "c++", "-"], path.read_text(), ".o", _COMPILER)
        for level, path in sources.items()
    ]
    program = native.made(["-static", "-pthread", *map(str, objects)], "", ".arm", _COMPILER)
    line = ["qemu-aarch64", "-cpu", "cortex-a72", program]
    return subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def _numbers(*numbers):
    return np.array(numbers, "<i8").tobytes()


def _header(array):
    return _numbers(_XLA_TYPES[array.dtype.name], array.ndim, *array.shape, array.nbytes)


def _run(operation, lies_in, _context, buffers, *arguments):
    results = [np.asarray(buffer) for buffer in buffers]
    parts = [_numbers(len(operation)), operation.encode(), _numbers(len(arguments))]
    parts += [_header(array) + array.tobytes() for array in map(np.asarray, arguments)]
    parts += [_numbers(len(results))]
    parts += [_header(array) + _numbers(lies_in.get(i, -1)) for i, array in enumerate(results)]
    with _lock:
        runner().stdin.write(b"".join(parts))
        runner().stdin.flush()
        read = runner().stdout.read
        message = read(int.from_bytes(read(8), "little"))
        for array in results:
            array.flat = np.frombuffer(read(array.nbytes), array.dtype)
    if message:
        raise ValueError(message.decode())


def call(operation, shapes, *arguments, aliases=None):
    results = [jax.ShapeDtypeStruct(s, np.float32) if isinstance(s, tuple) else s for s in shapes]
    lies_in = {result: argument for argument, result in (aliases or {}).items()}
    # `jax.pure_callback` would copy its arguments on XLA's threads, which deadlocks on one core.
    run = functools.partial(_run, operation, lies_in)
    return buffer_callback(run, results, vmap_method="sequential")(*jax.tree.leaves(arguments))
