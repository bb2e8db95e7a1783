"""Runs the training step on one device under jit, or on many under pmap."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from simuli_jax.training.batches import Batch
from simuli_jax.training.losses import Terms
from simuli_jax.training.optimiser import dense_parameters
from simuli_jax.training.plan import Plan
from simuli_jax.training.state import TrainState
from simuli_jax.training.step import DenseGradients, sweep_first, taught_by_sweeps, train_step

_AXIS = "devices"
_jit_step = jax.jit(train_step, static_argnums=2, donate_argnums=0)
_jit_sweep = jax.jit(sweep_first, static_argnums=2, donate_argnums=0)


class Replicas:
    """Each device holds the whole state. With several, a batch has a first axis of local devices.

    A jitted function of such a state runs on every device, so densification gathers nothing.
    """

    def __init__(self, plan: Plan, devices: Sequence[jax.Device] | None = None) -> None:
        devices = list(devices or jax.devices())
        self._local = [d for d in devices if d.process_index == jax.process_index()]
        self.plan, self.count = plan, len(devices)
        self.spans_hosts = len(self._local) < len(devices)
        self.own = [devices.index(device) for device in self._local]
        self._mesh = jax.sharding.Mesh(self._local, (_AXIS,))
        # By an array's identity and the device. Holding the array keeps its identity its own.
        self._resident: dict[tuple[int, jax.Device], tuple[Any, jax.Array]] = {}
        self._of_no_sweep: DenseGradients | None = None
        pmap = functools.partial(
            jax.pmap,
            axis_name=_AXIS,
            in_axes=(None, 0),
            out_axes=None,
            devices=devices,
            donate_argnums=0,
        )
        self.pmap_step = pmap(functools.partial(train_step, plan=plan, axis_name=_AXIS))
        self._copy_first = pmap(_first_replica)

    def send(self, trees: Sequence[Any], is_constant: Callable[[Any], bool] | None = None) -> Any:
        """One tree to each local device. An array that `is_constant` goes to a device only once."""

        def put(array: Any, device: jax.Device) -> jax.Array:
            if kept := self._resident.get((id(array), device)):
                return kept[1]
            sent = jax.device_put(array if self.count == 1 else np.asarray(array)[None], device)
            if is_constant and is_constant(array):
                self._resident[id(array), device] = array, sent
            return sent

        def stack(*arrays: Any) -> jax.Array:
            shards = [*map(put, arrays, self._local, strict=True)]
            if self.count == 1:
                return shards[0]
            shape = (len(shards), *shards[0].shape[1:])
            sharding = jax.NamedSharding(self._mesh, jax.P(_AXIS))
            return jax.make_array_from_single_device_arrays(shape, sharding, shards)

        return jax.tree.map(stack, *trees)

    def replicate(self, state: TrainState) -> TrainState:
        """Moves only what is not yet on every local device."""
        if self.count == 1:
            return jax.device_put(state, self._local[0])
        state = jax.device_put(state, jax.NamedSharding(self._mesh, jax.P()))
        # Each host did its own densification, and two hosts' compilers need not round alike.
        return self._copy_first(state, np.equal(self.own, 0)) if self.spans_hosts else state

    def step(self, state: TrainState, batches: Batch) -> tuple[TrainState, Terms]:
        """On a GPU it returns before the step has ended."""
        if self.count > 1:
            result = self.pmap_step(state, batches)
        elif self.plan.config.sweep_every > 1 and batches.image and state.scene.responses:
            result = self._step_in_parts(state, batches)
        else:
            result = _jit_step(state, batches, self.plan)
        # JAX can hang on a CPU with many collectives in flight.
        return jax.block_until_ready(result) if self._local[0].platform == "cpu" else result

    def _step_in_parts(self, state: TrainState, batch: Batch) -> tuple[TrainState, Terms]:
        """As only some steps have a sweep, whole ones would compile the image's part twice."""
        if self._of_no_sweep is None:
            like = taught_by_sweeps(dense_parameters(state.scene))
            self._of_no_sweep = self.send(
                [jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)]
            )
        of_sweep, terms = self._of_no_sweep, {}
        if batch.sweep:
            state, of_sweep, terms = _jit_sweep(state, batch.sweep, self.plan)
        state, more = _jit_step(state, batch.replace(sweep=None), self.plan, None, of_sweep)
        return state, more | terms


def _first_replica(tree: Any, is_first: jax.Array) -> Any:
    return jax.lax.psum(jax.tree.map(lambda array: jnp.where(is_first, array, 0), tree), _AXIS)


def on_any_host(*flags: bool) -> list[bool]:
    """So that all hosts stop or save at the same step."""
    return multihost_utils.process_allgather(np.array(flags)).any(0).tolist()


def from_first_host(value: float) -> float:
    return float(multihost_utils.broadcast_one_to_all(np.float32(value)))
