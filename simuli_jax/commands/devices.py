"""The flags that choose devices and hosts, and the start of JAX."""

import os

import jax
from absl import flags

from simuli_jax.commands import clusters
from simuli_jax.commands.memory import keep_freed_memory
from simuli_jax.errors import SimuliError
from simuli_jax.rendering import backend
from simuli_jax.rendering.caches import cache_compilations

_LOOPBACK = ("127.", "localhost:")


def define(values: flags.FlagValues, hosts: bool = True) -> None:
    def integer(name: str, text: str, low: int) -> None:
        flags.DEFINE_integer(name, None, text, lower_bound=low, flag_values=values)

    integer("cpu_devices", "Run on this many CPU devices, even if there is a GPU.", 1)
    if hosts:
        text = "For several hosts, the HOST:PORT of process 0. SLURM and Open MPI do not need it."
        flags.DEFINE_string("coordinator", None, text, flag_values=values)
        integer("processes", "With --coordinator, how many processes there are.", 1)
        integer("process", "With --coordinator, which one this is, from 0.", 0)


def start(values: flags.FlagValues) -> None:
    """Call it before anything uses a device."""
    keep_freed_memory()
    cache_compilations()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)  # in a moved cache too
    if values.cpu_devices:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", values.cpu_devices)
    if "coordinator" in values:
        _join_hosts(values.coordinator, values.processes, values.process)
    hosts = f" of {jax.process_count()} processes" if jax.process_count() > 1 else ""
    devices = f"{jax.device_count()} device" + "s" * (jax.device_count() > 1)
    print(f"Back end: {backend.describe()} on {devices}{hosts}", flush=True)


def _join_hosts(coordinator: str | None, processes: int | None, process: int | None) -> None:
    # JAX would take SIGTERM for itself; training saves on it.
    jax.config.update("jax_enable_preemption_service", False)
    given = [value is not None for value in (coordinator, processes, process)]
    if any(given):
        if processes is None or process is None or not coordinator or process >= processes:
            raise SimuliError(
                "give --coordinator, --processes and a --process below that, together"
            )
        jax.distributed.initialize(
            coordinator,
            processes,
            process,
            cluster_detection_method="deactivate",
            # JAX listens on every interface, which a job on one machine has no need of.
            coordinator_bind_address=coordinator if coordinator.startswith(_LOOPBACK) else None,
        )
    elif clusters.has_tasks(os.environ):
        jax.distributed.initialize(local_device_ids=clusters.own_gpus(os.environ))
