"""Optimises a run's Gaussians under a loss of your own: python examples/own_loss.py runs/demo.

This loss paints the first actor blue, and keeps the rest of the image as it is.
"""

import sys

import jax
import jax.numpy as jnp
import optax

import simuli_jax as sj

TIME, STEPS = 0.5, 40


def painted(simulator: sj.Simulator) -> sj.Simulator:
    vehicle, camera = simulator.path.motion(TIME), next(iter(simulator.drive.cameras))
    before = simulator.render(vehicle, TIME, [camera]).cameras[camera]
    wanted = jnp.where(before.actor_ids[..., None] == 1, jnp.array([0.1, 0.2, 0.8]), before.colours)

    def loss(parameters: dict) -> jax.Array:
        frames = simulator.with_parameters(parameters).render(vehicle, TIME, [camera])
        return jnp.mean((frames.cameras[camera].colours - wanted) ** 2)

    adam = optax.adam(optax.linear_schedule(0.15, 0.01, STEPS), b1=0.5, eps=1e-12)

    @jax.jit
    def step(parameters: dict, state: optax.OptState) -> tuple[dict, optax.OptState, jax.Array]:
        value, gradients = jax.value_and_grad(loss)(parameters)
        updates, state = adam.update(gradients, state)
        return optax.apply_updates(parameters, updates), state, value

    # Only the colours change here. All of `simulator.parameters()` would serve as well.
    parameters = {"camera": {"harmonics": simulator.parameters()["camera"]["harmonics"]}}
    state = adam.init(parameters)
    for number in range(STEPS + 1):
        parameters, state, value = step(parameters, state)
        if number % 10 == 0:
            print(f"step {number}: loss {value:.2e}")
    return simulator.with_parameters(parameters)


if __name__ == "__main__":
    painted(sj.load(sys.argv[1]))
