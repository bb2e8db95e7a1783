"""The settings of a run, each also a flag of `train`. The paper's are at its values."""

import dataclasses
import math
from pathlib import Path
from typing import Any

from simuli_jax.errors import SimuliError
from simuli_jax.logs.log import ReadOptions
from simuli_jax.training.start.options import StartOptions

# The settings that choose what is read of a log.
READING: tuple[str, ...] = (
    "corrections",
    "sensors",
    "frames",
    "seconds",
    "masks",
    "pose_topic",
    "boxes",
)
READING += ("find_actors", "register_sweeps")
MIN_GAUSSIANS = 1024
MAX_CUT_OFF = 0.05


def _setting(default: Any, text: str, low: float = 0, high: float = math.inf) -> Any:
    return dataclasses.field(default=default, metadata={"help": text, "range": (low, high)})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    steps: int = _setting(0, "Training steps in all. With 0 they follow the length of the drive.")
    max_gaussians: int = _setting(
        0, "The most Gaussians in all. With 0 they follow the length of the drive."
    )
    minutes: float = _setting(
        0.0,
        "End after about this many minutes in all, with the best scene that fits. With 0 the "
        "drive's length decides.",
    )
    max_pixels: int = _setting(
        0,
        "Shrink images by a whole factor to at most this many pixels. With 0 they keep their size.",
    )
    step_pixels: int = _setting(
        650_000,
        "The most pixels of an image that one step trains on. Of a larger image it takes every "
        "second, third or so, and other ones the next time. With 0 it takes all. Not in the paper.",
    )
    typical_steps: int = _setting(
        30_000,
        "With --steps=0, the steps for 80 images and 100 m on one device. Others scale from it.",
        1,
    )
    typical_gaussians: int = _setting(
        4_000_000,
        "With --max_gaussians=0, the Gaussians for 100 m with one camera. Others scale from it.",
        MIN_GAUSSIANS,
    )
    stretch_seconds: float = _setting(
        15.0,
        "Train a long drive in stretches of about this many seconds, or of ten times as many "
        "metres. With 0 it is never split.",
    )
    lidar_share: float = _setting(
        0.25, "The share of the Gaussians that serves the LiDARs.", 0.01, 0.99
    )
    sweep_every: int = _setting(1, "Train on a LiDAR sweep in one step of every so many.", 1)
    harmonics_degree: int = _setting(
        3, "How much colour may vary with the view: the degree of the spherical harmonics.", 0, 3
    )
    sky_size: int = _setting(2048, "The side of the sky's texture, in texels.", 2)
    grid_size: int = _setting(
        16, "The side of the bilateral grids that correct each image's exposure.", 4
    )

    recycle: float = _setting(
        0.0,
        "The share of camera Gaussians that each pass over the images moves from where they count "
        "least to where the error is. The LiDARs' is half of it. Not in the paper.",
        0,
        0.1,
    )
    cut_off: float = _setting(
        0.0,
        "Near the end of training, stop drawing what is fainter than this alpha. The scene then "
        "renders sooner. Each camera after the first raises it by 15%. Not in the paper.",
        0,
        MAX_CUT_OFF,
    )

    hold_out_every: int = _setting(
        2, "Keep the last of every so many frames for testing. With 0, train on all."
    )
    corrections: str = _setting(
        "", "A file that corrects or completes the log, such as the one that `check` writes."
    )
    sensors: str = _setting(
        "", "The sensors to use, with commas between. By default, the format's usual ones."
    )
    seconds: str = _setting(
        "", "Use only this span of the log, as FROM:TO in seconds after its first frame."
    )
    frames: str = _setting(
        "", "Use only these frames of each sensor, as FIRST:END, counted from 0."
    )
    masks: str = _setting(
        "", "A folder of <camera>.png and <camera>/<frame>.png. Black pixels are ignored."
    )
    pose_topic: str = _setting("", "In a bag, the topic to take the vehicle's poses from.")
    boxes: str = _setting(
        "", "A table of boxes to use in place of the log's own, such as a corrected actors.csv."
    )
    find_actors: str = _setting(
        "auto",
        "Find road users in the LiDAR's sweeps: auto where the log has no boxes, yes to "
        "add them to its boxes, or no.",
    )
    register_sweeps: str = _setting(
        "auto",
        "Correct the log's poses by registering the LiDAR's sweeps: yes, no, or auto for formats "
        "whose poses are rough.",
    )
    seed: int = _setting(0, "The seed of all that is random.", 0, 2**31 - 1)
    voxel_size: float = _setting(
        0.1, "The least distance between the first Gaussians, in metres.", 0.001
    )

    photo_weight: float = _setting(0.8, "The L1 loss on colour.")
    ssim_weight: float = _setting(0.2, "The loss on structural similarity (SSIM).")
    squared_weight: float = _setting(
        4.0, "The L2 loss on colour, which favours errors that the eye sees. Not in the paper."
    )
    range_weight: float = _setting(0.01, "The L1 loss on a LiDAR's range.")
    intensity_weight: float = _setting(0.1, "The L1 loss on a LiDAR's intensity.")
    drop_weight: float = _setting(0.05, "The loss on whether a LiDAR's ray returns.")
    anchor_weight: float = _setting(
        0.01, "The pull of each camera Gaussian to the nearest LiDAR Gaussian."
    )
    scale_weight: float = _setting(0.001, "The penalty on the Gaussians' mean size.")
    opacity_weight: float = _setting(0.005, "The penalty on the Gaussians' mean opacity.")
    entropy_weight: float = _setting(0.001, "The push of LiDAR Gaussians' opacity towards 0 or 1.")
    drift_weight: float = _setting(0.001, "The penalty on changes of exposure.")
    smoothness_weight: float = _setting(
        1.0, "The penalty on roughness in the sky and in changes of exposure."
    )
    close_range_weight: float = _setting(
        0.3, "A further loss on range errors of a few centimetres. Not in the paper."
    )
    camera_scale_weight: float = _setting(
        0.0,
        "For each camera after the first, a further penalty on the size of camera Gaussians. Fewer "
        "then lie on a ray, and images render sooner. Not in the paper.",
    )
    surface_weight: float = _setting(
        3.0, "The pressure of camera Gaussians onto surfaces that a LiDAR met. Not in the paper."
    )
    cover_weight: float = _setting(
        0.1, "The loss on sky that shows where a LiDAR met a surface. Not in the paper."
    )
    tint_weight: float = _setting(
        0.03, "The tie of the scene's own colours to those of the cameras. Not in the paper."
    )
    refine_sensors: bool = _setting(
        True, "Learn corrections to the sensors' mounts, clocks and beams. Not in the paper."
    )
    complete_scene: bool = _setting(
        True,
        "Prepare for views off the path: clear floaters, pave unseen road, mirror vehicles, vary "
        "the order of drawing, and let people bend. Not in the paper.",
    )
    anchor_neighbours: int = _setting(
        50, "How many nearby LiDAR Gaussians each camera Gaussian chooses its anchor from.", 1
    )
    anchor_every: int = _setting(
        1000, "The steps between searches for those nearby LiDAR Gaussians.", 1
    )

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, (low, high) = getattr(self, field.name), field.metadata["range"]
            if not isinstance(value, str) and not (low <= value <= high and math.isfinite(value)):
                allowed = f"{low} or more" if high == math.inf else f"from {low} to {high}"
                raise SimuliError(f"{field.name} is {value}, and must be {allowed}")
        if 0 < self.max_gaussians < MIN_GAUSSIANS:
            raise SimuliError(
                f"max_gaussians is {self.max_gaussians}, and must be {MIN_GAUSSIANS} or more, or 0"
            )
        # So that a run finds them from any working folder.
        for name in ("masks", "boxes", "corrections"):
            if path := getattr(self, name):
                object.__setattr__(self, name, str(Path(path).expanduser().resolve()))
        if self.hold_out_every == 1:
            raise SimuliError("hold_out_every is 1, which leaves nothing to train on")

    @property
    def read_options(self) -> ReadOptions:
        sensors = tuple(name.strip() for name in self.sensors.split(",") if name.strip())
        names = (*READING, "max_pixels", "hold_out_every")
        return ReadOptions(
            **{n: getattr(self, n) for n in names if n != "sensors"}, sensors=sensors
        )

    @property
    def start_options(self) -> StartOptions:
        names = (field.name for field in dataclasses.fields(StartOptions))
        return StartOptions(**{name: getattr(self, name) for name in names})

    @property
    def relocate_every(self) -> int:
        return relocation_period(self.steps)


def relocation_period(steps: int) -> int:
    """100 steps, or fewer in a run too short to fill its capacity at that pace."""
    return min(100, max(10, steps // 50))
