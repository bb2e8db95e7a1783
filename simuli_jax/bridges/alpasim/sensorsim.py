"""Frames on request, as a server of AlpaSim's SensorsimService."""

import dataclasses
import functools
import importlib.metadata
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
import jax
import numpy as np

from simuli_jax.bridges.alpasim import conversions
from simuli_jax.bridges.alpasim.schema import API_VERSION, wire
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.logs.log import Frame
from simuli_jax.runs.actors import short_names
from simuli_jax.sensors.cameras import Camera
from simuli_jax.simulation import edits
from simuli_jax.simulation.chassis import Chassis
from simuli_jax.simulation.readings import CameraFrame, LidarFrame
from simuli_jax.simulation.replay import replay
from simuli_jax.simulation.simulator import Simulator

SERVICE = "nre.grpc.protos.sensorsim.SensorsimService"
_MAX_FRAMES, _MAX_WAITING = 64, 32
# How far before and after the recording a request's time may be, in seconds.
_BEFORE, _AFTER = 0.3, 3600.0
_TURNING_SECONDS = 0.35
# The metres within which an actor is where it was, by whether it is parked: AlpaSim smooths tracks.
_SAME_PLACE = {True: 0.05, False: 1.0}
_HIDDEN = 50.0  # AlpaSim hides an actor by sending it more than this many metres down


class _UnknownSceneError(SimuliError):
    pass


class Sensorsim:
    """Each public method is the call of that name. AlpaSim's `local` frame is our world."""

    def __init__(
        self, simulator: Simulator, scene: str, max_pixels: int, cameras: Mapping[str, str]
    ) -> None:
        """`cameras` are those that it lists, each with its name on the wire."""
        self._simulator, self._scene, self._max_pixels = simulator, scene, max_pixels
        self._epoch = round(1e6 * simulator.drive.epoch)
        self._vehicle_from_rig = Chassis.of(simulator).vehicle_from_axle
        self._cameras = conversions.listed(simulator.rig, cameras, self._vehicle_from_rig)
        self._own_names = {name: own for own, name in cameras.items()}
        self._loosened = functools.lru_cache(maxsize=4)(functools.partial(_loosened, simulator))
        self._bodies = {name: i for i, name in enumerate(short_names(simulator.actors), 1)}
        self._bodies |= {actor.name: i for i, actor in enumerate(simulator.actors, 1)}
        self._with_camera = functools.lru_cache(maxsize=16)(simulator.with_camera)

    def get_version(self, _: Any) -> Any:
        try:
            version = importlib.metadata.version("simuli-jax")
        except importlib.metadata.PackageNotFoundError:
            version = "(not installed)"
        return wire.Version(name=f"simuli-jax {version}", api=API_VERSION)

    def get_available_scenes(self, _: Any) -> Any:
        return wire.Names(names=[self._scene])

    def get_loaded_scenes(self, _: Any) -> Any:
        return wire.LoadedScenes(
            scenes=[{"scene": self._scene, "loaded": 1, "reusable": 1}], capacity=1
        )

    def get_available_ego_masks(self, _: Any) -> Any:
        return wire.Empty()

    def get_available_cameras(self, request: Any) -> Any:
        self._require_scene(request.name)
        return wire.Cameras(cameras=self._cameras)

    def get_available_trajectories(self, request: Any) -> Any:
        self._require_scene(request.name)
        first, last = self._simulator.span
        times = np.linspace(first, last, round(10 * (last - first)) + 1)
        rig = self._simulator.path.at(times) @ self._vehicle_from_rig
        poses = [
            {"pose": conversions.pose_message(rig[i]), "time": self._epoch + round(1e6 * time)}
            for i, time in enumerate(times.tolist())
        ]
        return wire.Trajectories(trajectories=[{"trajectory": {"poses": poses}}])

    def render_rgb(self, request: Any) -> Any:
        if not 0 < request.width * request.height <= self._max_pixels:
            raise SimuliError(
                f"an image must have 1 to {self._max_pixels} pixels, and not "
                f"{request.width}×{request.height}; --max_pixels raises the limit"
            )
        start, end = self._moments(request)
        readout = 0 if conversions.is_global(request.spec) else round(end - start, 4)
        camera = conversions.camera_of(request.spec, request.width, request.height, readout)
        name = self._own_names.get(request.spec.name, "")
        image = self._sense(self._with_camera(name, camera), name, request, start + readout / 2)
        assert isinstance(image, CameraFrame)
        return wire.ImageReply(
            data=conversions.encoded(image.pixels, request.format, request.quality)
        )

    def batch_render_rgb(self, request: Any) -> Any:
        _require_few(len(request.items))
        reply = wire.BatchReply()
        for item in request.items:
            try:
                reply.items.add(
                    camera=item.camera, result=self.render_rgb(item.request), success=True
                )
            except SimuliError as error:
                reply.items.add(camera=item.camera, error=str(error))
        return reply

    def render_lidar(self, request: Any) -> Any:
        """With the rig's first LiDAR, whichever type the request names."""
        sensors = self._simulator.rig.sensors.items()
        if (name := next((n for n, s in sensors if not isinstance(s, Camera)), None)) is None:
            raise SimuliError("the rig has no LiDAR")
        sweep = self._sense(self._simulator, name, request, sum(self._moments(request)) / 2)
        assert isinstance(sweep, LidarFrame)
        at_end = conversions.pose_of(request.poses.end).inverse()
        points = at_end.apply(np.asarray(sweep.world_points[sweep.returned])).astype("<f4")
        intensities = np.asarray(sweep.intensities[sweep.returned], "<f4")
        return wire.LidarReply(
            points=points.ravel().tolist(),
            intensities=intensities.tolist(),
            count=len(points),
            point_buffer=points.tobytes(),
            intensity_buffer=intensities.tobytes(),
        )

    def render_aggregated(self, request: Any) -> Any:
        _require_few(len(request.images) + len(request.sweeps))
        images = [*map(self.render_rgb, request.images)]
        return wire.AggregatedReply(images=images, sweeps=[*map(self.render_lidar, request.sweeps)])

    def _require_scene(self, scene: str) -> None:
        if scene not in (self._scene, "") and self._scene != "*":
            raise _UnknownSceneError(f"there is no scene {scene[:100]!r}, only {self._scene!r}")

    def _moments(self, request: Any) -> tuple[float, float]:
        self._require_scene(request.scene)
        start, end = ((stamp - self._epoch) / 1e6 for stamp in (request.start, request.end))
        first, last = self._simulator.span
        if not (first - _BEFORE <= start <= end <= last + _AFTER and end - start < 1):
            raise SimuliError(
                f"a frame from {request.start} to {request.end} µs must last under a second, and "
                f"be on the recording's clock, which starts at {self._epoch + round(1e6 * first)}"
            )
        return start, end

    def _sense(
        self, simulator: Simulator, name: str, request: Any, time: float
    ) -> CameraFrame | LidarFrame:
        start, end = self._moments(request)

        def path(pair: Any) -> Trajectory:
            ends = [pair.start, pair.end][: 1 + (end > start)]
            return Trajectory(
                np.array([start, end][: len(ends)]), Pose.stack([*map(conversions.pose_of, ends)])
            )

        if any(sent.track not in self._bodies for sent in request.objects):
            warnings.warn("a request moves a track that is no actor here", stacklevel=1)
        paths = {
            self._bodies[o.track]: path(o.poses) for o in request.objects if o.track in self._bodies
        }
        edited = self._with_actors_on(paths, time)
        motion: Motion = path(request.poses).motion(np.float64(time), 0.01)
        frame = Frame(name, "", time, motion, True)
        staged = dataclasses.replace(simulator, scene=edited.scene, additions=edited.additions)
        return replay(staged, frame)[0]

    def _with_actors_on(self, paths: Mapping[int, Trajectory], time: float) -> Simulator:
        """One that leaves its place does so as by an edit, which paves that and casts a shadow."""
        own = np.asarray(self._simulator.boxes(time).world_from_box.position)
        shifts = {b: path.at(np.float64(time)).position - own[b - 1] for b, path in paths.items()}
        slack = {b: _SAME_PLACE[self._simulator.actors[b - 1].parked] for b in paths}
        edited = self._loosened(
            tuple(b for b in sorted(paths) if np.linalg.norm(shifts[b]) > slack[b])
        )
        bodies = jax.device_get(edited.scene.bodies)
        knots = bodies.knot_times.astype(float)
        turning = np.where(np.abs(knots - time) < _TURNING_SECONDS, knots, time)
        for body, path in paths.items():
            lifetime = np.array([-np.inf, np.inf]) * (-1 if shifts[body][2] < -_HIDDEN else 1)
            poses = Pose(path.at(turning).wxyz, path.at(knots).position)
            bodies = bodies.with_path(body, poses, lifetime)
        return dataclasses.replace(
            edited, scene=edited.scene.replace(bodies=jax.device_put(bodies))
        )


def _loosened(simulator: Simulator, bodies: tuple[int, ...]) -> Simulator:
    names = (simulator.actors[body - 1].name for body in bodies)
    return functools.reduce(edits.loosened, names, simulator)


def _require_few(count: int) -> None:
    if count > _MAX_FRAMES:
        raise SimuliError(f"one request may ask for {_MAX_FRAMES} frames, and not {count}")


_REQUESTS = {
    "get_version": wire.Empty,
    "get_available_scenes": wire.Empty,
    "get_loaded_scenes": wire.Empty,
    "get_available_ego_masks": wire.Empty,
    "get_available_cameras": wire.Name,
    "get_available_trajectories": wire.Name,
    "render_rgb": wire.ImageRequest,
    "batch_render_rgb": wire.BatchRequest,
    "render_lidar": wire.LidarRequest,
    "render_aggregated": wire.AggregatedRequest,
}


def _handler(method: Callable[[Any], Any], request: Any) -> grpc.RpcMethodHandler:
    def answer(message: Any, context: grpc.ServicerContext) -> Any:
        try:
            return method(message)
        except _UnknownSceneError as error:
            context.abort(grpc.StatusCode.NOT_FOUND, str(error))
        except SimuliError as error:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))

    return grpc.unary_unary_rpc_method_handler(
        answer, request.FromString, lambda m: m.SerializeToString()
    )


def started(service: Sensorsim, host: str, port: int, max_bytes: int) -> tuple[grpc.Server, str]:
    """The server, and its address. It renders one frame at a time, as each takes every core."""
    handlers = {name: _handler(getattr(service, name), kind) for name, kind in _REQUESTS.items()}
    server = grpc.server(
        ThreadPoolExecutor(1),
        [grpc.method_handlers_generic_handler(SERVICE, handlers)],
        # With port reuse, a second server would silently take half of the first one's calls.
        options=[("grpc.max_receive_message_length", max_bytes), ("grpc.so_reuseport", 0)],
        maximum_concurrent_rpcs=_MAX_WAITING,
    )
    host = f"[{host}]" if ":" in host and not host.startswith("[") else host
    try:
        port = server.add_insecure_port(f"{host}:{port}")
    except RuntimeError as error:
        raise SimuliError(f"{host}:{port}: cannot listen there; is the port taken?") from error
    server.start()
    return server, f"{host}:{port}"
