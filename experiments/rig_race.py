"""The whole rig of two installations, taking turns.

    python -m experiments.rig_race PYTHON RUN OTHER_PYTHON OTHER_RUN

Each Python renders its run with its own simuli-jax, through the public API, as far as bytes and
points in NumPy. That compares two releases on a host whose speed drifts.
"""

import contextlib
import statistics
import subprocess
import sys
import time

import numpy as np

TURNS, FRAMES = 15, 5


def serve(run: str) -> None:
    """Answers each line with the median seconds of a few frames."""
    import simuli_jax

    simulator = simuli_jax.load(run)
    first, last = simulator.span
    turns = np.linspace(first, last, (TURNS + 1) * FRAMES).reshape(-1, FRAMES)
    for _, times in zip(sys.stdin, turns, strict=False):
        seconds = []
        for moment in times:
            motion, start = simulator.path.motion(moment), time.perf_counter()
            snapshot = simulator.render(motion, moment)
            _images = [frame.pixels for frame in snapshot.cameras.values()]
            _clouds = [
                np.asarray(f.points)[np.asarray(f.returned)] for f in snapshot.lidars.values()
            ]
            seconds.append(time.perf_counter() - start)
        print(statistics.median(seconds), flush=True)


def main() -> None:
    if len(sys.argv) == 2:
        serve(sys.argv[1])
        return
    if len(sys.argv) != 5:
        sys.exit(__doc__)

    def turn(process: subprocess.Popen[str]) -> float:
        assert process.stdin
        assert process.stdout
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with contextlib.ExitStack() as stack:
        # With -I, neither Python finds the other's package through the working folder.
        commands = ([python, "-I", __file__, run] for python, run in (sys.argv[1:3], sys.argv[3:]))
        pipe = subprocess.PIPE
        processes = [
            stack.enter_context(subprocess.Popen(c, stdin=pipe, stdout=pipe, text=True))
            for c in commands
        ]
        seconds = np.array([[turn(p) for p in processes] for _ in range(TURNS + 1)])[1:]
    first, second = 1e3 * np.median(seconds, axis=0)
    ratio = np.median(seconds[:, 1] / seconds[:, 0])
    print(f"{first:.0f} ms and {second:.0f} ms: the first is {ratio:.2f} times as fast")


if __name__ == "__main__":
    main()
