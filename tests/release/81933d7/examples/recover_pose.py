"""Finds where an image was taken, by gradient: python examples/recover_pose.py runs/demo."""

import sys

import jax
import jax.numpy as jnp
import optax

import simuli_jax as sj

TIME, STEPS = 1.0, 80


def recover(simulator: sj.Simulator, start: jax.Array) -> jax.Array:
    """Improves a guess's offset: forward, left, and yaw in tenths of a radian."""
    truth = simulator.path.at(TIME)

    def image(offset: jax.Array) -> jax.Array:
        pose = truth @ sj.Pose.upright(offset.at[2].set(0), offset[2] / 10)
        return simulator.render(pose, TIME, ["front"]).cameras["front"].colours

    target = image(jnp.zeros(3))
    gradient = jax.jit(jax.grad(lambda offset: jnp.mean((image(offset) - target) ** 2)))
    adam = optax.adam(optax.cosine_decay_schedule(0.04, STEPS), b1=0.7)
    offset, state = start, adam.init(start)
    for _ in range(STEPS):
        update, state = adam.update(gradient(offset), state)
        offset += update
    return offset


if __name__ == "__main__":
    guess = jnp.array([0.4, -0.2, 0.15])
    print(f"off by {guess} at first, and by {recover(sj.load(sys.argv[1]), guess)} at last")
