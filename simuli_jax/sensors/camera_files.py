"""Cameras from the files that calibration tools write. A term that we do not model is refused."""

from pathlib import Path

import numpy as np

from simuli_jax.errors import SimuliError
from simuli_jax.io.files import reading
from simuli_jax.io.yaml_json import Fields, read_document
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import SHUTTERS, Camera

# NCore gives a shutter's direction and not its duration.
ASSUMED_READOUT = 0.03
_OPENCV_TERMS = ["k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"]
_OPENCV_TERMS += ["s1", "s2", "s3", "s4", "tauX", "tauY"]
# By ROS's and Kalibr's names.
_IS_FISHEYE = dict.fromkeys(("plumb_bob", "rational_polynomial", "radtan", "none", ""), False)
_IS_FISHEYE |= dict.fromkeys(("equidistant", "equi", "fisheye", "kannala_brandt"), True)


def load_camera(path: str | Path, name: str | None = None) -> Camera:
    """From ROS camera_info, Kalibr, OpenCV FileStorage, MEI, WoodScape or NCore f-theta.

    `name` picks one of the cameras in a Kalibr file, such as "cam1".
    """
    fields = read_document(Path(path).expanduser())
    chain = chained_cameras(fields)
    if name is not None or len(chain) > 1:
        if name not in chain:
            fields.fail(f"holds {', '.join(chain) or 'one unnamed camera'}; name which is wanted")
        chain = [name]
    with reading(fields.path):
        if chain:
            return _kalibr(fields.part(chain[0]))
        for key, read in _READERS.items():
            if key in fields:
                return read(fields)
    raise SimuliError(f"{path}: is not a camera calibration in a known format")


def chained_cameras(fields: Fields) -> list[str]:
    parts = (key for key in fields if isinstance(fields.raw(key, None), dict))
    return [
        key
        for key in parts
        if "camera_model" in fields.part(key) and "resolution" in fields.part(key)
    ]


def is_camera(fields: Fields) -> bool:
    return any(key in fields for key in _READERS) or bool(chained_cameras(fields))


def lens_of(matrix: np.ndarray, model: str, terms: np.ndarray) -> lenses.Lens:
    """From a 3×3 camera matrix, and distortion as ROS names it."""
    fx, skew, cx, _, fy, cy = np.ravel(matrix)[:6]
    if skew:
        raise SimuliError(f"skew is not modelled, and is {skew}")
    if model not in _IS_FISHEYE:
        raise SimuliError(f"the distortion model {model!r} is not modelled")
    limit = 4 if _IS_FISHEYE[model] else 8
    if len(extra := limit + np.flatnonzero(terms[limit:])):
        names = [_OPENCV_TERMS[i] if limit == 8 and i < 14 else f"term {i + 1}" for i in extra]
        raise SimuliError(f"the distortion terms {', '.join(names)} are not modelled")
    kind = lenses.Fisheye if _IS_FISHEYE[model] else lenses.Pinhole
    return kind(fx, fy, cx, cy, tuple(terms[:limit]))


def _size(f: Fields) -> tuple[int, int]:
    for key in ("resolution", "image_size", "cameraresolution"):
        if key in f:
            width, height = f.numbers(key, 2)
            return int(width), int(height)
    prefix = "" if "width" in f else "image_"
    return f.count(f"{prefix}width"), f.count(f"{prefix}height")


def _ros_or_opencv(f: Fields) -> Camera:
    """The raw image, so the rectification and projection matrices do not apply."""
    matrix = f.numbers(next(k for k in ("camera_matrix", "cameramatrix", "k") if k in f), 9)
    names = ("distortion_coefficients", "dist_coeffs", "distcoeffs", "d")
    terms = f.numbers(next((key for key in names if key in f), names[0]))
    model = f.text("distortion_model", "fisheye" if f.number("fisheye_model", 0) else "plumb_bob")
    if max(f.number("binning_x", 0), f.number("binning_y", 0)) > 1 or f.part("roi", {}).number(
        "width", 0
    ):
        f.fail("uses binning or an roi, which are not modelled")
    if "xi" in f:
        f.fail("is not modelled in this layout; write the file as MEI or Kalibr does", "xi")
    return Camera(lens_of(matrix, model.lower(), terms), *_size(f))


def _kalibr(f: Fields) -> Camera:
    model = f.text("camera_model").lower()
    extra = f.choice("camera_model", {"pinhole": 0, "omni": 1, "ds": 2, "eucm": 2})
    *shape, fx, fy, cx, cy = f.numbers("intrinsics", 4 + extra)
    matrix, terms = np.array([fx, 0, cx, 0, fy, cy]), f.numbers("distortion_coeffs", None, [])
    lens = lens_of(matrix, f.text("distortion_model", "none").lower(), terms)
    if model == "omni" and isinstance(lens, lenses.Pinhole):
        lens = lenses.Unified(fx, fy, cx, cy, shape[0], lens.distortion)
    elif model == "ds" and not terms.any():
        lens = lenses.DoubleSphere(fx, fy, cx, cy, *shape)
    elif model != "pinhole":
        f.fail(f"is {model} with {f.text('distortion_model', 'none')} distortion: not modelled")
    width, height = _size(f)
    return Camera(lens, width, height, f.number("line_delay", 0) * height)


def _camodocal(f: Fields) -> Camera:
    model = f.choice("model_type", {name: name for name in ("mei", "pinhole", "kannala_brandt")})
    projection = f.part("projection_parameters")
    if model == "kannala_brandt":
        keys = ("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5")
        projection.allow(*keys)
        fx, fy, cx, cy, *terms = map(projection.number, keys)
        return Camera(lenses.Fisheye(fx, fy, cx, cy, tuple(terms)), *_size(f))
    distortion = f.part("distortion_parameters")
    distortion.allow(*_OPENCV_TERMS[:4])
    radial = tuple(map(distortion.number, _OPENCV_TERMS[:4]))
    names = ("fx", "fy", "cx", "cy") if model == "pinhole" else ("gamma1", "gamma2", "u0", "v0")
    projection.allow(*names)
    fx, fy, cx, cy = map(projection.number, names)
    if model == "pinhole":
        return Camera(lenses.Pinhole(fx, fy, cx, cy, radial), *_size(f))
    xi = f.part("mirror_parameters").number("xi")
    return Camera(lenses.Unified(fx, fy, cx, cy, xi, radial), *_size(f))


def _woodscape(file: Fields) -> Camera:
    f = file.part("intrinsic")
    f.choice("model", {"radial_poly": None})
    powers = [f"k{i + 1}" for i in range(min(f.count("poly_order", 4), 20))]
    f.allow(
        "model", "poly_order", "width", "height", "cx_offset", "cy_offset", "aspect_ratio", *powers
    )
    width, height = _size(f)
    cx, cy = (width - 1) / 2 + f.number("cx_offset"), (height - 1) / 2 + f.number("cy_offset")
    stretch = (1, 0, 0, f.number("aspect_ratio"))
    return Camera(
        lenses.FTheta(cx, cy, (0, *map(f.number, powers)), stretch=stretch), width, height
    )


def _ncore(f: Fields) -> Camera:
    if "external_distortion_parameters" in f:
        f.fail("is not modelled", "external_distortion_parameters")
    from_radius = f.choice(
        "reference_poly", {"pixeldist_to_angle": True, "angle_to_pixeldist": False}
    )
    polynomial = f.numbers(f"{f.text('reference_poly').lower()}_poly")
    (cx, cy), stretch = f.numbers("principal_point", 2), (*f.numbers("linear_cde", 3, [1, 0, 0]), 1)
    lens = lenses.FTheta(cx, cy, tuple(polynomial), from_radius, stretch, f.number("max_angle"))
    shutter = f.choice("shutter_type", {"global": None, **{f"rolling_{s}": s for s in SHUTTERS}})
    return Camera(lens, *_size(f), ASSUMED_READOUT, shutter) if shutter else Camera(lens, *_size(f))


# By a key that marks the format.
_READERS = {
    **dict.fromkeys(("camera_matrix", "cameramatrix", "k"), _ros_or_opencv),
    "projection_parameters": _camodocal,
    "intrinsic": _woodscape,
    "reference_poly": _ncore,
}
