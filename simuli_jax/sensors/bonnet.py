"""What a camera sees of the own vehicle: a picture that lies over the foot of its images."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, UInt8
from scipy import ndimage

from simuli_jax.geometry.arrays import AnyArray
from simuli_jax.sensors.cameras import Camera

_SAMPLES = 2000  # pixels of each image, which give its gain


class Bonnet(struct.PyTreeNode):
    """Or a roof, or a boot. Its rows are the image's last. It mirrors no street."""

    colours: UInt8[AnyArray, "rows width 3"]
    covered: Bool[AnyArray, "rows width"]
    times: Float[AnyArray, " frames"]
    gains: Float[AnyArray, "frames 3"]  # which follow the light and the exposure

    @classmethod
    def of(
        cls,
        covered: Bool[np.ndarray, "height width"],
        images: Iterable[tuple[float, UInt8[np.ndarray, "height width 3"]]],
    ) -> Bonnet:
        """The mean of some recorded images, each with its time."""
        covered = covered[covered.any(1).argmax() :]
        picked = np.flatnonzero(covered)[:: 1 + covered.sum() // _SAMPLES]
        total, times, samples = np.zeros((*covered.shape, 3), np.float32), [], []
        for time, colours in images:
            total += (own := colours[-len(covered) :])
            times.append(time)
            samples.append(own.reshape(-1, 3)[picked])
        mean = total / len(times)
        usual = mean.reshape(-1, 3)[picked]
        gains = (np.array(samples) * usual).sum(1) / ((usual**2).sum(0) + 1e-6)
        return cls(mean.round().astype("u1"), covered, np.array(times, "f4"), gains.astype("f4"))

    def through(self, recorded: Camera, camera: Camera) -> Bonnet | None:
        """As another lens or size at the same mount sees it. What is out of the picture is lost."""
        if camera == recorded:
            return self
        x, y = np.moveaxis(np.nan_to_num(recorded.project(camera.rays.directions), nan=-9), -1, 0)
        places = np.stack([y - (recorded.shape[0] - len(self.covered)), x])
        covered = ndimage.map_coordinates(self.covered, places, order=0, mode="grid-constant")
        if not (covered := covered & camera.lit).any():
            return None
        top, width = covered.any(1).argmax(), max(1.0, camera.blur / recorded.blur)
        blurred = ndimage.uniform_filter(self.colours, (round(width), round(width), 1))
        planes = (
            ndimage.map_coordinates(plane, places[:, top:], order=1, mode="nearest")
            for plane in np.moveaxis(blurred, -1, 0)
        )
        return self.replace(colours=np.stack([*planes], axis=-1), covered=covered[top:])

    def colours_at(self, time: Float[AnyArray, ""]) -> Float[Array, "rows width 3"]:
        gain = jnp.stack([jnp.interp(time, self.times, self.gains[:, c]) for c in range(3)])
        return jnp.minimum(self.colours * (gain / 255), 1)

    def over(self, image: Array, own: Array | int = 0) -> Array:
        """The image, with these values where the vehicle is."""
        rows = len(self.covered)
        covered = self.covered.reshape(*self.covered.shape, *[1] * (image.ndim - 2))
        return image.at[-rows:].set(jnp.where(covered, own, image[-rows:]))
