"""Our renderer beside its peers, or beside another release of itself.

python -m experiments.speed [--run=RUN] [--json]
python -m experiments.speed --run=RUN --against OTHER_PYTHON OTHER_RUN
"""

import argparse
import contextlib
import functools
import json
import os
import resource
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import common, peers, trained_speed
from simuli_jax.checks import timing_scene
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Drive, Frame
from simuli_jax.rendering import backend
from simuli_jax.rendering.frames import FrameRequest, render_image, render_sweep
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.calibration import Calibration, Exposure, Response
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation.simulator import Simulator

PERIOD, LAPS, PEER_LAPS = 0.02, 21, 3
NAMES = tuple(timing_scene.SENSORS)


def street(scale: int) -> Simulator:
    """With a sky, a colour grid and a LiDAR response, as a trained scene has."""
    gaussians, times = timing_scene.street_gaussians(scale), np.array([0.0, 1])
    (camera, camera_mount), (lidar, lidar_mount) = timing_scene.SENSORS.values()
    beams, grid = lidar.shape[0], (8, 8, 4, 4, 3)
    scene = Scene(
        Pair(gaussians, gaussians),
        Bodies.following([], [], (0, 1)),
        np.full((512, 512, 3), 0.5),
        Calibration(
            np.tile(times, (2, 1)), np.zeros((2, 6)), np.zeros(2), np.zeros(2), np.zeros((1, 2, 6))
        ),
        Exposure(np.zeros((1, *grid)), np.zeros((1, 2, *grid))),
        (Response(np.zeros((beams, 2)), np.zeros(lidar.shape), np.zeros((beams, 3))),),
    )
    path = Trajectory(times, Pose.upright(np.outer(times, [timing_scene.SPEED, 0, 0])))
    frames = tuple(Frame("lidar", "", time, vehicle(0), False) for time in times)
    mounts = {"camera": camera_mount, "lidar": lidar_mount}
    drive = Drive(np.zeros(3), 0.0, {"camera": camera}, {"lidar": lidar}, frames, path, mounts)  # type: ignore[dict-item]
    return Simulator.of(single_precision(scene), drive)


def vehicle(lap: float) -> Motion:
    return timing_scene.motion_at(Pose.identity(), PERIOD * lap)


def forward(simulator: Simulator, name: str) -> peers.Runner:
    return lambda lap: simulator.render(vehicle(lap), PERIOD * lap, [name])


def backward(simulator: Simulator, name: str) -> peers.Runner:
    """Forward and backward, to every parameter of the Gaussians."""
    sensor, mount = timing_scene.SENSORS[name]
    scan, rows = jax.device_put(sensor.scan()), simulator.scene.camera_gaussians

    def loss(learned: Any, scene: Scene, request: FrameRequest) -> jax.Array:
        own = learned.replace(bodies=scene.gaussians.camera.bodies)
        scene = scene.replace(gaussians=Pair(own, own))
        if name == "camera":
            return jnp.sum(render_image(scene, request).colours ** 2)
        sweep = render_sweep(scene, request)
        return jnp.sum(sweep.mean_ranges + sweep.intensities + sweep.return_chances)

    gradient, learned = jax.jit(jax.grad(loss)), rows.replace(bodies=None)
    requests = [
        FrameRequest(scan, single_precision(vehicle(lap).carrying(mount)), np.float32(0))
        for lap in range(LAPS + 1)
    ]
    return lambda lap: gradient(learned, simulator.scene, requests[lap])


@contextlib.contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Pins every thread of the process."""
    allowed = os.sched_getaffinity(0)

    def pin(cores: set[int]) -> None:
        backend.kernels().limit_threads(len(cores))
        for task in Path("/proc/self/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(task.name), cores)

    pin(set(sorted(allowed)[:count]))
    try:
        yield
    finally:
        pin(allowed)


def against_peers(simulator: Simulator) -> dict[str, float]:
    """Seconds. Each turn of a peer is followed by several of ours, which are much shorter."""
    gaussians = jax.device_get(simulator.scene.camera_gaussians)
    mitsuba = peers.Mitsuba(gaussians)
    seconds: dict[str, float] = {}
    for name, (sensor, mount) in timing_scene.SENSORS.items():
        motions = [vehicle(lap).carrying(mount) for lap in range(PEER_LAPS + 1)]
        rays = [peers.world_rays(sensor.rays, motion) for motion in motions]
        theirs = {"mitsuba": mitsuba.runner(rays), "mitsuba backward": mitsuba.runner(rays, True)}
        ours = {"ours": forward(simulator, name), "ours backward": backward(simulator, name)}
        if isinstance(sensor, Camera):
            if splats := peers.gausscam(gaussians, sensor, [m.world_from_local for m in motions]):
                theirs["gausscam"] = splats
            else:
                print("gausscam is left out: it needs software Vulkan from Mesa 25 or later")
        else:
            hits = peers.embree(gaussians, rays)
            ours["embree"] = lambda lap, hits=hits: hits(lap % PEER_LAPS)  # type: ignore[misc]
        rounds = []
        for lap in range(PEER_LAPS + 1):
            turn = {key: lambda _, run=run, lap=lap: run(lap) for key, run in theirs.items()}
            rounds.append(common.race(turn, 1, warm=0) | common.race(ours, 7))
        seconds |= {
            f"{name} {key}": float(np.median([r[key] for r in rounds[1:]])) for key in rounds[0]
        }
    return seconds


def both(simulator: Simulator) -> peers.Runner:
    return lambda lap: simulator.render(vehicle(lap), PERIOD * lap)


def scaling(simulator: Simulator) -> dict[str, float]:
    ratios = []
    for _ in range(3):
        seconds = []
        for cores in (1, 2):
            with on_cores(cores):
                seconds.append(common.race({"": both(simulator)}, 7)[""])
        ratios.append(seconds[0] / seconds[1])
    sizes = common.race({"1": both(simulator), "10": both(street(10))}, 9)
    return {"thread_scaling": float(np.median(ratios)), "time_at_10x": sizes["10"] / sizes["1"]}


def memory_growth(simulator: Simulator, frames: int) -> str:
    """Each frame is one sensor at a new pose. The first tenth sizes the kernels' buffers."""
    megabytes = []
    for frame in range(frames):
        lap = frame * LAPS / frames
        jax.block_until_ready(simulator.render(vehicle(lap), PERIOD * lap, [NAMES[frame % 2]]))
        if frame in (frames // 10, frames - 1):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            megabytes.append(pages * resource.getpagesize() / 1e6)
    early, late = megabytes
    return f"Memory: {early:.0f} MB after {frames // 10} frames, {late:.0f} MB after {frames}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", help="also time this trained scene")
    parser.add_argument("--json", action="store_true", help="end with one line of JSON")
    parser.add_argument(
        "--memory", type=int, metavar="SCALE", help="only watch memory, on so many times the scene"
    )
    parser.add_argument(
        "--against", nargs=2, metavar=("PYTHON", "RUN"), help="only race --run against this one"
    )
    arguments = parser.parse_args()
    if arguments.against:
        if not arguments.run:
            parser.error("--against needs --run")
        print(trained_speed.against_release(arguments.run, *arguments.against))
        return
    common.prepare()
    print(common.hardware())

    if arguments.memory:
        print(memory_growth(street(arguments.memory), 2000))
        return

    simulator = street(1)
    s = against_peers(simulator)
    print(common.table(["Call", "ms"], [(name, 1e3 * value) for name, value in s.items()]))
    results = {f"{name}_vs_mitsuba": s[f"{name} mitsuba"] / s[f"{name} ours"] for name in NAMES}
    results["backward_vs_mitsuba"] = min(
        s[f"{n} mitsuba backward"] / s[f"{n} ours backward"] for n in NAMES
    )
    results["lidar_vs_embree"] = s["lidar embree"] / s["lidar ours"]
    on_cpu = jax.default_backend() == "cpu"
    rows = {name: (forward(simulator, name), simulator.rig.sensors[name].shape) for name in NAMES}
    if on_cpu:
        results |= scaling(simulator)
    if arguments.run:
        results |= trained_speed.measure(arguments.run, rows)
    if on_cpu:
        print(stages(rows))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Peak memory, peers included: {peak:.2f} GB")
    print(common.table(["Key", "Value"], results.items()))
    if arguments.json:
        print(json.dumps({key: round(value, 3) for key, value in results.items()}))


def stages(runners: dict[str, tuple[peers.Runner, tuple[int, ...]]]) -> str:
    rows = []
    for name, (run, shape) in runners.items():
        laps = [
            common.race({"whole": functools.partial(lambda _, i=i, run=run: run(i))}, 1, 0)
            | backend.kernels().profile()
            for i in range(LAPS)
        ]
        p = {key: float(np.median([lap[key] for lap in laps])) for key in laps[0]}
        milliseconds = [1e3 * p[key] for key in ("whole", "project_seconds", "composite_seconds")]
        # A finished frame's kernel counts its fitted pairs, and the general one those that hit.
        per_ray = [p[k] / float(np.prod(shape)) or None for k in ("evaluated", "counted", "fitted")]
        rest = milliseconds[0] - sum(milliseconds[1:])
        rows.append(
            [name, *milliseconds, rest, *per_ray, p["evaluated"] / p["composite_seconds"] / 1e9]
        )
    times = ["Whole, ms", "Project", "Sort and composite", "The rest"]
    pairs = ["Pairs a ray", "That counted", "That were fitted", "G pairs/s"]
    return common.table(["Frame", *times, *pairs], rows)


if __name__ == "__main__":
    main()
