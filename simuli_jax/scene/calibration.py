"""What is learned about the sensors rather than the street.

Per-frame values are learned at the training frames, and interpolated in time for any other.
"""

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.geometry.poses import Motion, Pose

NEVER = 1e6  # seconds; a row of times is padded from here on


def _at_time(
    values: Float[Array, "sensors frames *shape"],
    times: Float[Array, "sensors frames"],
    sensor: Int[AnyArray, ""] | int,
    time: Float[AnyArray, ""],
) -> Float[Array, "*shape"]:
    values, last = jnp.asarray(values), times.shape[1] - 1
    place = jnp.interp(time, jnp.asarray(times)[sensor], jnp.arange(last + 1, dtype=jnp.float32))
    frame = place.astype(jnp.int32)
    before, after = values[sensor, frame], values[sensor, jnp.minimum(frame + 1, last)]
    return before + (place - frame) * (after - before)


class Calibration(struct.PyTreeNode):
    """Corrections to the log's poses and clocks: the cameras', then the LiDARs'.

    An offset is a rotation vector and a translation. A mount's is in the sensor's own frame. The
    path's is the vehicle's, along the world's axes. The cameras share one path and the LiDARs
    another, as what a lens or a shutter gets wrong would else blur the ranges.
    """

    frame_times: Float[AnyArray, "sensors frames"]  # rising
    mounts: Float[AnyArray, "sensors 6"]
    delays: Float[AnyArray, " sensors"]  # seconds
    readouts: Float[AnyArray, " sensors"]  # the shutter takes 1 + this times as long as stated
    path: Float[AnyArray, "paths frames 6"] | None = None  # at the frames of the busiest sensor
    # In place of that, runs of formats 1 and 2 have an offset for each frame, added to its mount's.
    frames: Float[AnyArray, "sensors frames 6"] | None = None
    path_of: Int[AnyArray, " sensors"] | None = None  # which each follows; else the first

    @property
    def pose_offsets(self) -> Float[AnyArray, "_ frames 6"]:
        return self.frames if self.path is None else self.path

    def with_pose_offsets(self, offsets: Float[AnyArray, "_ frames 6"]) -> Calibration:
        return self.replace(**{"frames" if self.path is None else "path": offsets})

    def _mount_offset(self, sensor: Int[AnyArray, ""], time: Float[AnyArray, ""]) -> Pose:
        own = 0 if self.frames is None else _at_time(self.frames, self.frame_times, sensor, time)
        return Pose.from_offset(jnp.asarray(self.mounts)[sensor] + own)

    def _path_offset(
        self, sensor: Int[AnyArray, ""], time: Float[AnyArray, ""]
    ) -> Float[Array, "6"]:
        if self.path is None:
            return jnp.zeros(6, jnp.float32)
        times = jnp.asarray(self.frame_times)
        own = jnp.asarray(self.path)[0 if self.path_of is None else jnp.take(self.path_of, sensor)]
        return _at_time(own[None], times[(times < NEVER).sum(1).argmax(), None], 0, time)

    def corrected(
        self, sensor: Int[AnyArray, ""], motion: Motion, time: Float[AnyArray, ""]
    ) -> tuple[Motion, Float[Array, ""]]:
        """Where and when the sensor really was."""
        delay, pose = jnp.asarray(self.delays)[sensor], motion.world_from_local
        rates = jnp.concatenate([motion.angular_velocity, motion.velocity])
        # It turns about itself. About the vehicle's origin would differ by a millimetre or two.
        offset = Pose.from_offset(rates * delay + self._path_offset(sensor, time))
        moved = (offset @ pose).replace(position=pose.position + offset.position)
        true = moved @ self._mount_offset(sensor, time)
        return motion.replace(world_from_local=true), time + delay


class Exposure(struct.PyTreeNode):
    """Bilateral grids of affine colour maps, as differences from the identity."""

    cameras: Float[AnyArray, "cameras rows columns levels 4 3"]
    frames: Float[AnyArray, "cameras frames rows columns levels 4 3"]

    def departure(
        self, calibration: Calibration, camera: Int[AnyArray, ""], time: Float[AnyArray, ""]
    ) -> Float[Array, "rows columns levels 4 3"]:
        frame = _at_time(self.frames, calibration.frame_times, camera, time)
        return jnp.asarray(self.cameras)[camera] + frame


class Response(struct.PyTreeNode):
    """A LiDAR's own habits: lasers differ, and the vehicle blocks some rays."""

    gains: Float[AnyArray, "beams 2"]  # of intensity: a scale less one, and an offset
    return_logits: Float[AnyArray, "beams columns"]
    # How far off each laser's stated azimuth, elevation and range are. What all share is ignored.
    biases: Float[AnyArray, "beams 3"]

    @property
    def relative_biases(self) -> Float[Array, "beams 3"]:
        return self.biases - self.biases.mean(0)

    def aimed(self, directions: Float[Array, "rays 3"]) -> Float[Array, "rays 3"]:
        """Where the lasers really point."""
        left, up, _ = self.relative_biases.T[..., None]
        x, y, z = (directions[:, axis].reshape(len(left), -1) for axis in range(3))
        flat = jnp.sqrt(x * x + y * y + 1e-12)
        shrink = 1 - up * z / flat
        moved = (shrink * x - left * y, shrink * y + left * x, z + up * flat)
        length = jnp.sqrt(sum(axis * axis for axis in moved))
        return jnp.stack([(axis / length).ravel() for axis in moved], axis=-1)
