"""Has XLA compile the paper's training step for A100s that need not be there, and sizes it.

python -m experiments.gpu_memory; it needs the CUDA kernels and JAX's CUDA plugin, but no driver.
"""

import json
import math
import os
import re
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from simuli_jax.checks import full_size
from simuli_jax.geometry.arrays import single_precision
from simuli_jax.rendering import backend
from simuli_jax.runs.stretches import Stretch
from simuli_jax.scene.bodies import Bodies
from simuli_jax.scene.pair import Pair
from simuli_jax.training import optimiser
from simuli_jax.training.config import Config
from simuli_jax.training.events import anchoring, completing, densification, morton_search
from simuli_jax.training.events.relocation import draws_for
from simuli_jax.training.plan import Plan
from simuli_jax.training.replicas import Replicas
from simuli_jax.training.step import dense_optimiser, train_step

PAIRS = 200_000_000  # of a Gaussian and a tile, in one frame
# Scratch memory of the forward pass, which needs the most; tests/cuda holds these to the kernels.
ROW_BYTES, PAIR_BYTES = 168, 16
CAMERAS, FRAMES, ACTORS = 6, 80, 100
A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: 42298834944
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
"""


def shapes(plan: Plan) -> tuple[Any, Any]:
    """Of a state and a batch at the paper's size, scaled up from a real small state."""
    config = plan.config
    state, data = full_size.grey_drive(full_size.SIZES["paper"], config)
    batch = data.batch(0)

    def sized(tree: Any, *leading: int) -> Any:
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*leading, *a.shape[len(leading) :]), a.dtype), tree
        )

    lidar_rows = round(config.lidar_share * config.max_gaussians)
    camera_rows, scene, track = config.max_gaussians - lidar_rows, state.scene, data.tracks[0]
    calibration = sized(scene.calibration, CAMERAS + 1)
    scene = scene.replace(
        gaussians=scene.gaussians.map(sized, (camera_rows, lidar_rows)),
        bodies=single_precision(
            Bodies.following([track.path] * ACTORS, [track.size] * ACTORS, (0, 8))
        ),
        sky=sized(scene.sky, config.sky_size, config.sky_size),
        calibration=calibration.replace(
            frame_times=sized(calibration.frame_times, CAMERAS + 1, FRAMES),
            path=sized(scene.calibration.path, 2, FRAMES),
        ),
        exposure=scene.exposure.replace(
            cameras=sized(scene.exposure.cameras, CAMERAS),
            frames=sized(scene.exposure.frames, CAMERAS, FRAMES),
        ),
    )
    moments = jax.eval_shape(dense_optimiser(scene, plan).init, optimiser.dense_parameters(scene))
    rows = state.rows.map(sized, (camera_rows, lidar_rows))
    return state.replace(
        scene=scene, anchors=sized(state.anchors, camera_rows), optimiser=moments, rows=rows
    ), batch


def memory(compiled: Any) -> int:
    """On each device."""
    m = compiled.memory_analysis()
    held = m.argument_size_in_bytes + m.output_size_in_bytes - m.alias_size_in_bytes
    return held + m.temp_size_in_bytes


def all_reduces(compiled: Any) -> list[float]:
    """The megabytes of each, as the compiler has grouped them. A step runs only some."""
    widths = {"f32": 4, "s32": 4, "u32": 4, "u8": 1}
    found = re.findall(r"= (.*?) all-reduce(?:-start)?\(", compiled.as_text())
    arrays = (re.findall(r"(\w+)\[([\d,]*)\]", kinds) for kinds in found)
    sizes = (
        sum(widths[kind] * math.prod(map(int, re.findall(r"\d+", shape))) for kind, shape in own)
        for own in arrays
    )
    return sorted(round(size / 1e6, 1) for size in sizes)


def sized_on(count: int, plan: Plan, state: Any, batch: Any) -> dict[str, Any]:
    topology = topologies.get_topology_desc(
        "a100", "cuda", target_config=A100, topology=f"1x1x{count}"
    )
    mesh = jax.sharding.Mesh(topology.devices, ("devices",))

    def placed(tree: Any, *leading: int) -> Any:
        sharding = jax.NamedSharding(mesh, jax.P("devices") if leading else jax.P())
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((*leading, *a.shape), a.dtype, sharding=sharding), tree
        )

    def size_of(tree: Any) -> int:
        return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(tree))

    state = placed(state)
    camera, lidar = state.scene.camera_gaussians, state.scene.lidar_gaussians
    if count == 1:
        step = jax.jit(train_step, static_argnums=2, donate_argnums=0)
        lowered = step.lower(state, placed(batch), plan)
    else:
        lowered = Replicas(plan, topology.devices).pmap_step.lower(state, placed(batch, count))
    compiled: Any = lowered.compile()

    index = placed(jax.eval_shape(morton_search.index_of, lidar))
    part = placed(jax.ShapeDtypeStruct((anchoring.QUERY_ROWS,), "int32"))
    orders = placed(state.scene.gaussians.map(lambda rows: rows.bodies))
    floats = placed(jax.ShapeDtypeStruct((camera.capacity,), bool))
    search = (index, lidar, camera, part, plan.config.anchor_neighbours, anchoring.REACH)
    between: list[Any] = [
        densification._relocate.lower(
            state,
            floats,
            *placed((draws_for(0, 0), Pair(*np.zeros((2, 2), "f4")))),
            1000,
            completing.RESERVED,
        ),
        densification._reorder.lower(state, orders),
        densification._nearest.lower(camera, lidar, state.anchors.neighbours),
        morton_search.spatial_order.lower(camera),
        morton_search.index_of.lower(lidar),
        morton_search.neighbours.lower(*search),
    ]
    # Whatever part of the state a program takes, all of it is on the device.
    extras = [
        memory(program) - program.memory_analysis().argument_size_in_bytes
        for program in (own.compile() for own in between)
    ]
    # Every camera's rays stay on the device, and so do the batches that were sent ahead.
    rays = size_of(batch.image.request.scan)
    waiting = CAMERAS * rays + max(4, count) * (size_of(batch) - rays)
    scratch = ROW_BYTES * camera.capacity + PAIR_BYTES * PAIRS
    sizes = {"state": size_of(state), "step": memory(compiled), "scratch": scratch}
    sizes |= {"waiting": waiting, "between_steps": size_of(state) + size_of(index) + max(extras)}
    sizes["peak"] = waiting + max(sizes["step"] + scratch, sizes["between_steps"])
    return {f"{name}_gb": round(size / 1e9, 2) for name, size in sizes.items()} | {
        "kernel_calls": compiled.as_text().count('custom_call_target="simuli_'),
        "all_reduces_mb": all_reduces(compiled),
    }


def main() -> None:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["SIMULI_LIDAR_TILES"] = "16x32"
    jax.config.update("jax_platforms", "cpu")
    assert backend.cuda_kernels(), "this build has no CUDA kernels"
    config = Config(steps=30_000, max_gaussians=4_000_000)
    plan = Plan(config, (Stretch(0, 8, (), config.steps, config.max_gaussians),), CAMERAS)
    inputs = shapes(plan)
    with mock.patch.object(backend, "is_cuda", lambda: True):
        print(json.dumps({count: sized_on(count, plan, *inputs) for count in (1, 8)}))


if __name__ == "__main__":
    main()
