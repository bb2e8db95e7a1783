"""Writes a public drive that has no reader of its own as a plain folder.

    python -m experiments.plain_folders kitti_0001|lyft|radiate SOURCE OUTPUT

SOURCE is a checkout of the repository that docs/results.md names for that drive. The folder says
only what the source does: lenses, mounts and stamps. The vehicle's origin is on the road below
the LiDAR. Labels go to `truth_boxes.csv`, which the manifest does not name, so training is blind
to them.
"""

import argparse
import csv
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jaxtyping import Float
from scipy.spatial.transform import Rotation

Matrix = Float[np.ndarray, "4 4"]
_COLUMNS = ("time", "id", "label", "x", "y", "z", "yaw", "length", "width", "height", "frame")


def _matrix(rotation: Any, translation: Any) -> Matrix:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, translation
    return matrix


def _upright(yaw_degrees: float, height: float) -> Matrix:
    return _matrix(
        Rotation.from_euler("z", yaw_degrees, True).as_matrix().round(12), [0, 0, height]
    )


def _camera(lens: dict[str, Any], size: Sequence[int], mount: Matrix) -> dict[str, Any]:
    return {"lens": lens, "width": size[0], "height": size[1], "mount": {"matrix": mount.tolist()}}


def _place(output: Path, sensor: str, stamp: str, ending: str) -> Path:
    (output / sensor).mkdir(parents=True, exist_ok=True)
    return output / sensor / f"{stamp}{ending}"


def _write_manifest(output: Path, cameras: dict[str, Any], vehicle_from_lidar: Matrix) -> None:
    lidars = {"lidar": {"mount": {"matrix": vehicle_from_lidar.tolist()}}}
    manifest = {"version": 1, "cameras": cameras, "lidars": lidars}
    (output / "log.yaml").write_text(yaml.safe_dump(manifest))


def _episode_stamp(file: Path) -> str:
    """Lyft's names end in microseconds. KITTI's count its frames, which come at 10 Hz."""
    number = file.stem.rpartition("_")[2]
    return number if int(number) > 1e9 else f"{int(number) / 10:05.1f}"


def _episode(folder: Path, output: Path, vehicle_from_lidar: Matrix, skip: str = "") -> None:
    """A point cloud episode in Supervisely's layout."""
    clouds, cameras = sorted((folder / "pointcloud").glob("*.pcd")), {}
    if not clouds:
        raise SystemExit(f"{folder}: has no pointcloud/*.pcd")
    for cloud in clouds:
        shutil.copyfile(cloud, _place(output, "lidar", _episode_stamp(cloud), ".pcd"))
    for sidecar in sorted(folder.glob("related_images/*/*.json")):
        about, image = json.loads(sidecar.read_text()), sidecar.with_suffix("")
        if (name := about["meta"]["deviceId"].lower().removeprefix("cam_")) != skip:
            ending = image.suffix.replace("jpeg", "jpg")
            shutil.copyfile(image, _place(output, name, _episode_stamp(image), ending))
            if name not in cameras:  # later extrinsics may hold the vehicle's motion too
                cameras[name] = _episode_camera(about, vehicle_from_lidar)
    _write_manifest(output, cameras, vehicle_from_lidar)
    labels = json.loads((folder / "annotation.json").read_text())
    _write_labels(output, labels, [*map(_episode_stamp, clouds)], vehicle_from_lidar)


def _episode_camera(about: dict[str, Any], vehicle_from_lidar: Matrix) -> dict[str, Any]:
    calibration, file = about["meta"]["sensorsData"], about["fileMeta"]
    k, extrinsics = (
        calibration["intrinsicMatrix"],
        np.reshape(calibration["extrinsicMatrix"], (3, 4)),
    )
    lens = {"model": "pinhole", "fx": k[0], "fy": k[4], "cx": k[2], "cy": k[5]}
    lidar_from_camera = np.linalg.inv(_matrix(extrinsics[:, :3], extrinsics[:, 3]))
    return _camera(lens, (file["width"], file["height"]), vehicle_from_lidar @ lidar_from_camera)


def _write_labels(
    output: Path, labels: dict[str, Any], stamps: Sequence[str], vehicle_from_lidar: Matrix
) -> None:
    titles = {entry["key"]: entry["classTitle"] for entry in labels["objects"]}
    with (output / "truth_boxes.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(_COLUMNS)
        for frame in labels["frames"]:
            for figure in (f for f in frame["figures"] if f["geometryType"] == "cuboid_3d"):
                key, box = figure["objectKey"], _box(figure["geometry"], vehicle_from_lidar)
                table.writerow([stamps[frame["index"]], key[:8], titles[key], *box, "vehicle"])


def _box(cuboid: dict[str, Any], vehicle_from_lidar: Matrix) -> list[float]:
    """A cuboid's length lies along its y."""
    turn, size = cuboid["rotation"]["z"], cuboid["dimensions"]
    middle = vehicle_from_lidar @ [*(cuboid["position"][axis] for axis in "xyz"), 1]
    ahead = vehicle_from_lidar @ [-np.sin(turn), np.cos(turn), 0, 0]
    yaw = np.arctan2(ahead[1], ahead[0])
    return np.round([*middle[:3], yaw, size["y"], size["x"], size["z"]], 3).tolist()


def kitti_0001(source: Path, output: Path) -> None:
    _episode(source / "project/KITTI", output, _upright(0, 1.73))


def lyft(source: Path, output: Path) -> None:
    _episode(source / "project/LYFT", output, _upright(180, 1.83), skip="front_zoomed")


def _radiate_files(drive: Path, sensor: str, ending: str) -> dict[str, Path]:
    """By stamp. The sample has stamps without files, and files without stamps."""
    lines = (line.split() for line in (drive / f"{sensor}.txt").read_text().splitlines())
    files = {stamp: drive / sensor / f"{frame}{ending}" for _, frame, _, stamp in lines}
    return {stamp: file for stamp, file in files.items() if file.exists()}


def _radiate_camera(own: dict[str, Any], lidar: dict[str, Any], mount: Matrix) -> dict[str, Any]:
    """Its kit relates two sensors by the differences of their angles and of their offsets."""
    turn = Rotation.from_euler("XYZ", np.subtract(lidar["R"], own["R"]), degrees=True)
    camera_from_lidar = _matrix(
        (Rotation.from_euler("x", -90, degrees=True) * turn).inv().as_matrix(),
        np.subtract(lidar["T"], own["T"]),
    )
    lens = {key: own[key] for key in ("fx", "fy", "cx", "cy")}
    lens |= {"model": "pinhole", "distortion": [own[k] for k in ("k1", "k2", "p1", "p2", "k3")]}
    return _camera(lens, own["res"], mount @ np.linalg.inv(camera_from_lidar))


def radiate(source: Path, output: Path) -> None:
    """Its GPS and IMU are left out: their stamps start a minute after the last image."""
    drive, vehicle_from_lidar = source / "data/radiate/tiny_foggy", _upright(-90, 1.8)
    calibration, cameras = yaml.safe_load((source / "config/default-calib.yaml").read_text()), {}
    for side in ("left", "right"):
        own = calibration[f"{side}_cam_calib"]
        cameras[side] = _radiate_camera(own, calibration["lidar_calib"], vehicle_from_lidar)
        for stamp, file in _radiate_files(drive, f"zed_{side}", ".png").items():
            shutil.copyfile(file, _place(output, side, stamp, ".png"))
    for stamp, file in _radiate_files(drive, "velo_lidar", ".csv").items():
        rows = np.loadtxt(file, np.float32, delimiter=",")
        path, rings = _place(output, "lidar", stamp, ".npz"), rows[:, 4].astype(np.uint8)
        np.savez(path, xyz=rows[:, :3], intensity=rows[:, 3], ring=rings)
    _write_manifest(output, cameras, vehicle_from_lidar)


def main() -> None:
    writers = {writer.__name__: writer for writer in (kitti_0001, lyft, radiate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drive", choices=writers)
    parser.add_argument("source", type=Path)
    parser.add_argument("output", type=Path)
    options = parser.parse_args()
    try:
        writers[options.drive](options.source, options.output)
    except OSError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
