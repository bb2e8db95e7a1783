"""The real drives that the manual's figures come from, and how each is trained."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

_DEPTH = 3  # how many folders down a drive is looked for


@dataclasses.dataclass(frozen=True)
class RealDrive:
    title: str
    folder: str  # how its path ends
    flags: str  # of `train`, before cpu.flags
    quick: str  # those that --quick adds
    without: tuple[str, ...] = ()  # its files that training must not see
    # The lowest rows of each camera that hold all of the own vehicle. Only scoring knows them.
    vehicle_rows: Mapping[str, int] = dataclasses.field(default_factory=dict)

    def found_under(self, roots: Sequence[Path]) -> Path | None:
        return next((path for root in roots for path in self._candidates(root)), None)

    def _candidates(self, root: Path) -> Iterator[Path]:
        for depth in range(_DEPTH + 1):
            near = sorted(root.glob("*/" * depth)) if depth else [root]
            yield from (p.resolve() for p in near if p.is_dir() and p.resolve().match(self.folder))

    def as_trained(self, log: Path, scratch: Path) -> Path:
        """The log, or links to all of it but `without`, with its calibration above them."""
        if not self.without:
            return log
        (linked := scratch / log.name).mkdir(parents=True, exist_ok=True)
        beside = (file for file in log.parent.iterdir() if file.is_file())
        for folder, files in ((scratch, beside), (linked, log.iterdir())):
            for file in files:
                if file.name not in self.without and not (folder / file.name).is_symlink():
                    (folder / file.name).symlink_to(file)
        return linked


_KITTI_RAW, _KITTI_0005 = (
    "--flagfile=kitti.flags --sensors=image_02,velodyne_points",
    "*_drive_0005_sync",
)
DRIVES = {
    "pandaset": RealDrive(
        "PandaSet 002",
        "pandaset/002",
        "--flagfile=pandaset.flags",
        "--frames=8:20 --sensors=front_camera,left_camera,pandar64",
    ),
    "kitti_0005": RealDrive("KITTI 0005", _KITTI_0005, _KITTI_RAW, "--frames=60:76"),
    "kitti_0005_bare": RealDrive(
        "KITTI 0005, without boxes or poses",
        _KITTI_0005,
        _KITTI_RAW,
        "--frames=60:76",
        ("tracklet_labels.xml", "oxts", "calib_imu_to_velo.txt"),
    ),
    "kitti_0009": RealDrive("KITTI 0009", "*_drive_0009_sync", _KITTI_RAW, "--frames=10:26"),
    "kitti_04": RealDrive(
        "KITTI odometry 04", "sequences/04", "", "--frames=10:26 --sensors=image_2,velodyne"
    ),
    "kitti_0001": RealDrive("KITTI 0001", "kitti_0001", "", "--frames=20:36"),
    "radiate": RealDrive("RADIATE", "radiate", "", "--seconds=1.5:3.2 --sensors=left,lidar"),
    "lyft": RealDrive(
        "Lyft, seconds 14 to 19",
        "lyft",
        "--seconds=14:19",
        "--seconds=14:17 --sensors=front,back_left,lidar",
        vehicle_rows={"front": 220, "back": 300}
        | dict.fromkeys(("front_left", "front_right"), 180)
        | dict.fromkeys(("back_left", "back_right"), 240),
    ),
}
