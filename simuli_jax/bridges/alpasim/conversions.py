"""Poses, lenses and images to and from AlpaSim's messages."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import PIL.Image
from jaxtyping import Float

from simuli_jax.bridges.alpasim.schema import wire
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Pose
from simuli_jax.outputs.pictures import Picture
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rigs import Rig

PNG, JPEG, PLANAR = 1, 2, 4
_SHUTTERS = {1: "top_to_bottom", 2: "left_to_right", 3: "bottom_to_top", 4: "right_to_left"}
_GLOBAL = 5
_TO_ANGLE, _TO_RADIUS = 1, 2
# Where the wire's k1 to k6, and its p1 and p2, are among OpenCV's terms.
_RADIAL, _TANGENTIAL = [0, 1, 4, 5, 6, 7], [2, 3]


def vector(values: Float[np.ndarray, "3"]) -> Any:
    return wire.Vector(**dict(zip("xyz", map(float, values), strict=True)))


def pose_message(pose: Pose) -> Any:
    rotation = dict(zip("wxyz", map(float, pose.wxyz), strict=True))
    return wire.Pose(position=vector(pose.position), rotation=rotation)


def pose_of(message: Any) -> Pose:
    wxyz = np.array([getattr(message.rotation, axis) for axis in "wxyz"])
    position = np.array([getattr(message.position, axis) for axis in "xyz"])
    if not (abs(np.linalg.norm(wxyz) - 1) < 0.01 and np.isfinite(position).all()):
        raise SimuliError("a pose needs a unit quaternion and a finite position")
    return Pose(wxyz / np.linalg.norm(wxyz), position)


def encoded(pixels: Picture, kind: int, quality: float = 95) -> bytes:
    if kind == PLANAR:
        return np.moveaxis(pixels, -1, 0).tobytes()
    if kind not in (PNG, JPEG):
        raise SimuliError(f"image format {kind} is none of PNG, JPEG and RGB_UINT8_PLANAR")
    data, image = io.BytesIO(), PIL.Image.fromarray(pixels)
    if kind == PNG:
        image.save(data, "png", compress_level=1)
    else:
        image.save(data, "jpeg", quality=round(quality) if 1 <= quality <= 100 else 95)
    return data.getvalue()


def camera_names(rig: Rig, wanted: Mapping[str, str]) -> dict[str, str]:
    """The `wanted` cameras with their names on the wire; or all of them, with their own."""
    cameras = [name for name, sensor in rig.sensors.items() if isinstance(sensor, Camera)]
    for name in wanted.keys() - {*cameras}:
        raise SimuliError(f"there is no camera {name!r} to rename, only {', '.join(cameras)}")
    if len({*wanted.values()}) < len(wanted):
        raise SimuliError("two cameras cannot have one name")
    return dict(wanted) or {name: name for name in cameras}


def listed(rig: Rig, names: Mapping[str, str], vehicle_from_rig: Pose) -> list[Any]:
    return [
        camera_message(names[own], camera, vehicle_from_rig.inverse() @ rig.mounts[own])
        for own, camera in rig.sensors.items()
        if own in names and isinstance(camera, Camera)
    ]


def camera_message(name: str, camera: Camera, rig_from_camera: Pose) -> Any:
    """At the size of its frames. All but f-theta centres count from the image's corner."""
    lens, scale, (height, width) = camera.lens, 1 / camera.downscale, camera.shape
    shutters = {direction: number for number, direction in _SHUTTERS.items()}
    shutter = shutters[camera.shutter] if camera.readout else _GLOBAL
    spec = wire.CameraSpec(name=name, height=height, width=width, shutter=shutter)
    if not isinstance(lens, lenses.Pinhole | lenses.Fisheye | lenses.FTheta):
        raise SimuliError(
            f"{name}: AlpaSim has no {type(lens).__name__} lens. Leave the camera out, or give a "
            "--rig with pinhole, fisheye or ftheta lenses"
        )
    cx, cy = scale * (lens.cx + 0.5), scale * (lens.cy + 0.5)
    if isinstance(lens, lenses.FTheta):
        c, d, e, last = lens.stretch
        model = wire.FTheta(
            cx=cx - 0.5, cy=cy - 0.5, linear={"c": c / last, "d": d / last, "e": e / last}
        )
        _set_polynomials(model, lens, scale * last, np.hypot(height, width))
        spec.ftheta.CopyFrom(model)
    else:
        focal = {"cx": cx, "cy": cy, "fx": scale * lens.fx, "fy": scale * lens.fy}
        terms = np.r_[lens.distortion, np.zeros(8)]
        if isinstance(lens, lenses.Fisheye):
            widest = np.arccos(camera.rays.directions[..., 2].min())
            spec.fisheye.CopyFrom(wire.Fisheye(**focal, radial=terms[:4], max_angle=widest))
        else:
            parts = {"radial": terms[_RADIAL], "tangential": terms[_TANGENTIAL]}
            spec.pinhole.CopyFrom(wire.Pinhole(**focal, **parts, thin_prism=np.zeros(4)))
    return wire.Camera(spec=spec, rig_from_camera=pose_message(rig_from_camera), name=name)


def _set_polynomials(model: Any, lens: lenses.FTheta, scale: float, diagonal: float) -> None:
    """The wire holds both directions, so the other one is fitted, out to the image's corners."""
    given = np.array(lens.polynomial)
    given = given / scale ** np.arange(len(given)) if lens.from_radius else given * scale
    plain = lenses.FTheta(0, 0, tuple(given), lens.from_radius, max_angle=lens.max_angle)
    radii = np.linspace(0, diagonal / 2, 500)
    angles = np.arccos(plain.unproject(np.c_[radii, 0 * radii])[:, 2])
    radii, angles = radii[np.isfinite(angles)], angles[np.isfinite(angles)]
    pair = (angles, radii) if lens.from_radius else (radii, angles)
    fitted = np.polynomial.polynomial.polyfit(*pair, [1, 2, 3, 4, 5])
    model.to_angle[:], model.to_radius[:] = (given, fitted) if lens.from_radius else (fitted, given)
    model.reference = _TO_ANGLE if lens.from_radius else _TO_RADIUS
    model.max_angle = lens.max_angle


def is_global(spec: Any) -> bool:
    return bool(spec.shutter == _GLOBAL)


def camera_of(spec: Any, width: int, height: int, readout: float) -> Camera:
    """A spec is for its own resolution, and each axis is scaled to this one."""
    if not (spec.width and spec.height):
        raise SimuliError("the camera's intrinsics have no resolution")
    if spec.HasField("windscreen") or any(spec.pinhole.thin_prism):
        raise SimuliError("windscreen models and thin prism terms are not supported")
    x, y = width / spec.width, height / spec.height
    lens: lenses.Lens
    if spec.HasField("ftheta"):
        m = spec.ftheta
        c, d, e = (m.linear.c, m.linear.d, m.linear.e) if m.HasField("linear") else (1, 0, 0)
        from_radius = m.reference == _TO_ANGLE or not m.to_radius
        lens = lenses.FTheta(
            x * (m.cx + 0.5) - 0.5,
            y * (m.cy + 0.5) - 0.5,
            tuple(m.to_angle if from_radius else m.to_radius),
            from_radius,
            (x * c, x * d, y * e, y),
            m.max_angle or np.pi,
        )
    elif spec.HasField("fisheye") or spec.HasField("pinhole"):
        m = spec.fisheye if spec.HasField("fisheye") else spec.pinhole
        focal = (x * m.fx, y * m.fy, x * m.cx - 0.5, y * m.cy - 0.5)
        if spec.HasField("fisheye"):
            lens = lenses.Fisheye(*focal, tuple(m.radial))
        else:
            terms = np.zeros(8)
            terms[_RADIAL], terms[_TANGENTIAL] = [*m.radial, *terms][:6], [*m.tangential, 0, 0][:2]
            lens = lenses.Pinhole(*focal, tuple(terms))
    else:
        raise SimuliError("the camera's intrinsics have no lens")
    return Camera(lens, width, height, readout, _SHUTTERS.get(spec.shutter, _SHUTTERS[1]))
