"""The scene that training starts from."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from simuli_jax.errors import SimuliError
from simuli_jax.geometry import harmonics, rotations
from simuli_jax.geometry.arrays import normalised, single_precision
from simuli_jax.geometry.poses import Pose
from simuli_jax.rendering.operations import add_sky
from simuli_jax.scene.bending import Bending
from simuli_jax.scene.calibration import NEVER, Calibration, Exposure, Response
from simuli_jax.scene.gaussians import Gaussians
from simuli_jax.scene.pair import Pair
from simuli_jax.scene.scene import Scene
from simuli_jax.sensors.rays import Rays
from simuli_jax.training.start import camera_points, lidar_points
from simuli_jax.training.start.exposure import camera_gains, true_colours
from simuli_jax.training.start.mounts import mount_offsets
from simuli_jax.training.start.options import StartOptions
from simuli_jax.training.start.point_clouds import Cloud, joined, thinned, voxelised
from simuli_jax.training.training_frames import TrainingFrames

# Of each set's capacity. Relocation puts the rest where the error is.
CAMERA_FILL, LIDAR_FILL, FILLER_FILL = 0.5, 0.75, 0.15
CAMERA_OPACITY, LIDAR_OPACITY = 0.6, 0.8
_NEIGHBOURS = 8
_LIDAR_THICKNESS = 0.005
_CAMERA_FLATNESS = 0.1
_BLOCKED_SWEEPS, _BLOCKED_LOGIT = 12, -30.0


def initial_scene(data: TrainingFrames, options: StartOptions) -> tuple[Scene, Pair[np.ndarray]]:
    """Also gives, for each set, the range from which each row was seen."""
    drive, bodies = data.drive, data.bodies()
    sky, calibration = _SkySum(options.sky_size), _calibration(data)
    if options.refine_sensors:
        calibration.mounts[: len(drive.cameras)] = mount_offsets(data, bodies)
    mounts = dict(zip(drive.cameras, map(Pose.from_offset, calibration.mounts), strict=False))
    poses = {f: f.motion.world_from_local @ mounts[f.sensor] for f in data.images}
    gains = camera_gains(data, poses)

    def camera_clouds() -> Iterator[Cloud]:
        for found in camera_points.of_images(data, poses, bodies):
            rays = drive.cameras[found.frame.sensor].rays.flat()
            gain = gains[[*drive.cameras].index(found.frame.sensor)]
            colours = single_precision(true_colours(data.image(found.frame).colours / 255, gain))
            sky.add(rays, colours, poses[found.frame], found.sky)
            yield found.cloud.replace(features=true_colours(found.cloud.features, gain))

    share = options.lidar_share if data.images and data.sweeps else float(not data.images)
    lidar_rows = round(share * options.max_gaussians)
    camera_rows = options.max_gaussians - lidar_rows
    camera = lidar = Gaussians.none(options.harmonics_degree).padded(1), np.zeros(1)
    if camera_rows:  # else one dead row stands in, as Orbax cannot save an empty array
        cloud = _seeded(camera_clouds(), options.voxel_size, CAMERA_FILL * camera_rows)
        camera = _padded(_blobs(cloud, options.harmonics_degree), cloud, camera_rows)
    if lidar_rows:
        cloud = _seeded(
            lidar_points.lidar_clouds(data, bodies), options.voxel_size, LIDAR_FILL * lidar_rows
        )
        fillers = voxelised(lidar_points.lidar_fillers(data, bodies), lidar_points.FILL_SPACING)
        tree = KDTree(cloud.apart(), balanced_tree=False)
        lonely = np.isinf(
            tree.query(fillers.apart(), distance_upper_bound=lidar_points.FILL_SPACING / 2)[0]
        )
        fillers = fillers[np.flatnonzero(lonely)]
        cloud = joined(
            [cloud, fillers[np.argsort(fillers.ranges)[: int(FILLER_FILL * lidar_rows)]]]
        )
        lidar = _padded(_discs(cloud, options.harmonics_degree), cloud, lidar_rows)

    grid = (options.grid_size, options.grid_size, options.grid_size // 2, 4, 3)
    cameras, frames = max(1, len(drive.cameras)), calibration.frame_times.shape[1]
    grids = np.zeros((cameras, *grid))
    grids[: len(gains)] = (gains[:, None] - 1)[:, None, None, None] * np.eye(4, 3)
    scene = Scene(
        gaussians=Pair(camera[0], lidar[0]),
        bodies=bodies,
        sky=sky.texture(),
        calibration=calibration,
        exposure=Exposure(grids, np.zeros((cameras, frames, *grid))),
        responses=tuple(_response(data, name) for name in drive.lidars),
        bending=Bending.at_rest(bodies, [track.label for track in data.tracks]),
    )
    return single_precision((scene, Pair(camera[1], lidar[1])))


def _seeded(clouds: Iterator[Cloud], voxel_size: float, limit: float) -> Cloud:
    cloud = thinned(voxelised(clouds, voxel_size), max(1, int(limit)))
    if not len(cloud):
        raise SimuliError("the training frames hold nothing to start Gaussians from")
    return cloud


def _padded(gaussians: Gaussians, cloud: Cloud, capacity: int) -> tuple[Gaussians, np.ndarray]:
    return gaussians.padded(capacity), np.pad(cloud.ranges, (0, capacity - len(cloud)))


def _response(data: TrainingFrames, lidar: str) -> Response:
    """A ray that the own vehicle always blocks has nothing to learn from, and never returns."""
    frames, shape = data.drive.select([lidar], "train"), data.drive.lidars[lidar].shape
    sampled = [data.sweep(frame).valid for frame in frames[:: 1 + len(frames) // _BLOCKED_SWEEPS]]
    # A list's rays are others in each sweep.
    blocked = ~np.any(sampled, axis=0) & (len(sampled) >= _BLOCKED_SWEEPS // 2) & (shape[0] > 1)
    return Response(np.zeros((shape[0], 2)), _BLOCKED_LOGIT * blocked, np.zeros((shape[0], 3)))


def _calibration(data: TrainingFrames) -> Calibration:
    sensors = [*data.drive.cameras, *data.drive.lidars]
    rows = [sorted(f.time for f in data.drive.select([sensor], "train")) for sensor in sensors]
    count, frames = len(rows), max(map(len, rows))
    times = [[*row, *(NEVER * (k + 1) for k in range(frames - len(row)))] for row in rows]
    return Calibration(
        frame_times=np.array(times),
        mounts=np.zeros((count, 6)),
        delays=np.zeros(count),
        readouts=np.zeros(count),
        path=np.zeros((2, frames, 6)),
        path_of=np.array([sensor in data.drive.lidars for sensor in sensors], int),
    )


def _neighbour_offsets(cloud: Cloud) -> Float[np.ndarray, "n neighbours 3"]:
    """Zero where a neighbour is too far off to lie on the same surface."""
    points = cloud.apart()
    _, index = KDTree(points, balanced_tree=False).query(points, _NEIGHBOURS + 1, workers=-1)
    offsets = points[np.minimum(index[:, 1:], len(points) - 1)] - points[:, None]
    near = np.linalg.norm(offsets, axis=-1) < (0.3 + 0.03 * cloud.ranges)[:, None]
    return offsets * near[..., None]


def _gaussians(
    cloud: Cloud, wxyz: np.ndarray, scales: np.ndarray, opacity: float, degree: int
) -> Gaussians:
    return Gaussians(
        means=cloud.points,
        rotations=wxyz,
        log_scales=np.log(scales),
        opacity_logits=np.full(len(cloud), np.log(opacity / (1 - opacity))),
        harmonics=harmonics.from_features(cloud.features.astype(np.float32), degree),
        bodies=cloud.bodies,
    )


def _blobs(cloud: Cloud, degree: int) -> Gaussians:
    """As wide as their pixel, or wider where that would leave holes. Flat on a known surface."""
    spacing = np.linalg.norm(_neighbour_offsets(cloud)[:, :3], axis=-1).mean(-1)
    scales = np.repeat(np.maximum(0.5 * cloud.footprints, 0.5 * spacing)[:, None], 3, axis=1)
    scales[cloud.normals.any(-1), 2] *= _CAMERA_FLATNESS
    wxyz = rotations.from_z_to(cloud.normals * np.where(cloud.normals[:, 2:] < 0, -1, 1))
    return _gaussians(cloud, wxyz, scales, CAMERA_OPACITY, degree)


def _discs(cloud: Cloud, degree: int) -> Gaussians:
    """Flat on the surface and shaped like their neighbourhood, so grazing rays hit them right."""
    offsets = _neighbour_offsets(cloud)
    offsets -= cloud.normals[:, None] * (offsets * cloud.normals[:, None]).sum(-1, keepdims=True)
    spread = np.einsum("nki,nkj->nij", offsets, offsets) / _NEIGHBOURS
    # The negative term makes a known normal the first axis, even when the neighbours lie in a line.
    variances, axes = np.linalg.eigh(
        spread - 1e-3 * cloud.normals[:, None] * cloud.normals[..., None]
    )
    axes[:, :, 2] = normalised(np.cross(axes[:, :, 0], axes[:, :, 1]))
    scales = 0.6 * np.sqrt(np.maximum(variances, 0))
    scales[:, 0] = np.maximum(0.5 * scales[:, 0], _LIDAR_THICKNESS)
    scales[:, 1:] = np.maximum(scales[:, 1:], 0.5 * cloud.footprints[:, None])
    wxyz = np.roll(Rotation.from_matrix(axes).as_quat(), 1, axis=-1)
    return _gaussians(cloud, wxyz, scales, LIDAR_OPACITY, degree)


@jax.jit
def _splat_sky(sums: Array, rays: Rays, pixels: Array, wxyz: Array, sky: Array) -> Array:
    """Adds colours and counts: the transpose of sampling."""
    motion = jnp.concatenate([rotations.as_matrix(wxyz).ravel(), jnp.zeros(3, jnp.float32)])
    wanted = sky.ravel().astype(jnp.float32)
    colours = pixels.reshape(-1, 3)
    _, spread = jax.vjp(
        lambda t: add_sky(colours, t, rays.directions, rays.times, motion, wanted), sums[0]
    )
    return sums + jnp.stack([spread(colours)[0], spread(jnp.ones_like(colours))[0]])


class _SkySum:
    def __init__(self, size: int) -> None:
        self._sums: Array | np.ndarray = np.zeros((2, size, size, 3), np.float32)

    def add(self, rays: Rays, pixels: np.ndarray, world_from_camera: Pose, sky: np.ndarray) -> None:
        wxyz = single_precision(world_from_camera.wxyz)
        self._sums = jax.block_until_ready(_splat_sky(self._sums, rays, pixels, wxyz, sky))

    def texture(self) -> Float[np.ndarray, "size size 3"]:
        """The mean of the sky pixels on each texel, or else on the nearest texel that has any."""
        colours, counts = np.asarray(self._sums)
        unseen = counts[..., 0] < 0.1
        if unseen.all():
            return np.full_like(colours, 0.5)
        y, x = ndimage.distance_transform_edt(unseen, return_distances=False, return_indices=True)
        return colours[y, x] / counts[y, x]
