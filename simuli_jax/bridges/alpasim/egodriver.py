"""A policy in another process, as a client of egodriver.EgodriverService."""

import contextlib
import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import grpc
import numpy as np

from simuli_jax.bridges.alpasim import conversions
from simuli_jax.bridges.alpasim.conversions import pose_message, vector
from simuli_jax.bridges.alpasim.schema import wire
from simuli_jax.driving.closed_loop import ClosedLoop
from simuli_jax.driving.policies import Observation, Policy
from simuli_jax.errors import SimuliError
from simuli_jax.geometry.poses import Motion, Pose
from simuli_jax.geometry.trajectories import Trajectory
from simuli_jax.simulation.simulator import Simulator

_ROUTE_METRES = np.linspace(0, 80, 20)
_CLOSING_SECONDS = 2.0
# AlpaSim's own drivers abort with under 1.5 s of poses, so the first step brings a steady past.
_HISTORY = np.arange(-20, 1) / 10


class _Driver:
    """AlpaSim's rig frame is on the ground under the rear axle, and its `local` is our world."""

    def __init__(self, channel: grpc.Channel, address: str, timeout: float, epoch: float) -> None:
        self._channel, self._address, self._timeout = channel, address, timeout
        self._epoch = round(1e6 * max(epoch, 1 - _HISTORY[0]))  # the wire has no time before zero
        self.session = str(uuid.uuid4())
        self._rates: tuple[float, np.ndarray] | None = None

    def call(self, name: str, request: Any, reply: Any = wire.Empty, timeout: float = 0) -> Any:
        path = f"/egodriver.EgodriverService/{name}"
        method = self._channel.unary_unary(path, type(request).SerializeToString, reply.FromString)
        try:
            # Only the first call waits for a driver that is still starting.
            return method(request, timeout or self._timeout, wait_for_ready=name == "get_version")
        except grpc.RpcError as error:
            cause = f"failed on {name}: {error.code().name}, {error.details()}"
            if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                cause = f"did not answer {name} within {self._timeout:g} s"
                is_first = name == "get_version"
                cause += ". Is it running there?" if is_first else "; --timeout allows it longer"
            elif error.code() == grpc.StatusCode.UNAVAILABLE:
                cause = f"has gone away, during {name}"
            raise SimuliError(f"the driver at {self._address} {cause}") from error

    def _stamp(self, time: float) -> int:
        return self._epoch + round(1e6 * time)

    def drive(
        self,
        seen: Observation,
        cameras: dict[str, tuple[str, float]],
        vehicle_from_rig: Pose,
        step: float,
    ) -> Trajectory | None:
        """`cameras` has each one's name on the wire, and its readout."""
        now = self._stamp(seen.time)
        for own, (name, readout) in cameras.items():
            data = conversions.encoded(seen.cameras[own].pixels, conversions.JPEG)
            start = self._stamp(seen.time - readout)
            image = wire.CameraImage(start=start, end=now, data=data, camera=name)
            request = wire.ImageObservation(session=self.session, image=image)
            self.call("submit_image_observation", request)
        rig = seen.motion.carrying(vehicle_from_rig)
        rig_from_world = rig.world_from_local.inverse()
        rates = np.array([rig.angular_velocity, rig.velocity])
        delays = [0.0] if self._rates else _HISTORY.tolist()
        then, before = self._rates or (seen.time - 1, rates)
        self._rates, changes = (seen.time, rates), (rates - before) / (seen.time - then)
        names = ("angular_velocity", "velocity", "angular_acceleration", "acceleration")
        values = map(vector, rig_from_world.rotate(np.vstack([rates, changes])))
        poses = [
            {"pose": pose_message(_steadily(rig, delay)), "time": self._stamp(seen.time + delay)}
            for delay in delays
        ]
        states = [dict(zip(names, values, strict=True))] * len(poses)
        request = wire.EgoMotion(session=self.session, trajectory={"poses": poses}, states=states)
        self.call("submit_egomotion_observation", request)
        points = rig_from_world.apply((seen.route(_ROUTE_METRES) @ vehicle_from_rig).position)
        route = wire.Route(waypoints=map(vector, points), time=now)
        self.call("submit_route", wire.RouteRequest(session=self.session, route=route))
        request = wire.DriveRequest(
            session=self.session, now=now, query=self._stamp(seen.time + step)
        )
        reply = self.call("drive", request, wire.DriveReply)
        if reply.terminate:
            raise StopIteration
        if not (plan := reply.trajectory.poses):
            return None
        try:
            world_from_rig = Pose.stack([conversions.pose_of(point.pose) for point in plan])
        except SimuliError as error:
            raise SimuliError(f"the driver at {self._address} gave a bad plan: {error}") from error
        times = np.array([(point.time - self._epoch) / 1e6 for point in plan])
        return Trajectory(times, world_from_rig @ vehicle_from_rig.inverse())


def _steadily(motion: Motion, seconds: float) -> Pose:
    """Where it is so much later, if it goes straight on."""
    pose = motion.world_from_local
    return pose.replace(position=pose.position + seconds * motion.velocity)


@contextlib.contextmanager
def remote_policy(
    address: str,
    simulator: Simulator,
    loop: ClosedLoop,
    scene: str,
    timeout: float,
    seed: int,
    camera_names: Mapping[str, str],
) -> Iterator[Policy]:
    """One session of the driver at HOST:PORT. The protocol carries no LiDAR."""
    rig, vehicle_from_rig = simulator.rig, loop.chassis.vehicle_from_axle
    for name in camera_names.keys() & rig.sensors.keys() - {*loop.sensors}:
        raise SimuliError(f"{name} has a name for the driver, but is not among the sensors")
    names = conversions.camera_names(rig, camera_names)
    names = {own: name for own, name in names.items() if own in loop.sensors}
    cameras = {own: (name, getattr(rig.sensors[own], "readout", 0)) for own, name in names.items()}
    listed = conversions.listed(rig, names, vehicle_from_rig)
    # A proxy for the web, from the environment, would not reach a policy on this machine.
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        driver = _Driver(channel, address, timeout, simulator.drive.epoch)
        driver.call("get_version", wire.Empty(), wire.Version)
        session = wire.Session(session=driver.session, seed=seed, scene={"name": scene})
        session.spec.vehicle.cameras.extend(listed)
        driver.call("start_session", session)
        try:
            yield lambda seen: driver.drive(seen, cameras, vehicle_from_rig, loop.step)
        finally:
            with contextlib.suppress(SimuliError):  # it must not hide why the drive ended
                driver.call(
                    "close_session", wire.Name(name=driver.session), timeout=_CLOSING_SECONDS
                )
