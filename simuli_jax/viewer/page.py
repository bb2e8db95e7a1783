"""The viewer's controls and drawing, on viser. Names go only where text is shown as text."""

import contextlib
import queue
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import viser

from simuli_jax.driving.verdicts import ending_of
from simuli_jax.geometry.poses import Pose
from simuli_jax.runs.actors import short_names
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.rigs import FACING_FROM_CAMERA
from simuli_jax.simulation.assets.stock import STOCK
from simuli_jax.simulation.simulator import FarFromRecordingWarning
from simuli_jax.viewer.session import LENSES, LIDAR_COLOURS, Session, free_camera

MOVING_WIDTH, _COMPARISON_WIDTH = 320, 1600
_REST_SECONDS, _FOLLOW_SECONDS = 0.3, 3.0
_FREE, _CHASE, _NO_ACTOR = "(free)", "(behind)", "(none)"
# From the vehicle's middle, in its lengths: where the view from behind is, and where it looks.
_CHASE_EYE, _CHASE_AIM = np.array([-1.8, 0, 0.6]), np.array([2.0, 0, 0])
_ASPECTS, _FIELDS_OF_VIEW, _FARTHEST = (1 / 8, 8.0), (0.01, 3.0), 1e7


class _Eye(NamedTuple):
    """A client's camera, within what can be drawn."""

    pose: tuple[float, ...]  # wxyz and position
    aspect: float
    fov: float

    @classmethod
    def of(cls, camera: viser.CameraHandle) -> "_Eye | None":
        """None for a collapsed pane, or a camera that is nowhere."""
        wxyz, position = np.reshape(camera.wxyz, 4), np.reshape(camera.position, 3)
        sizes = np.array([camera.image_width, camera.image_height, camera.fov, np.abs(wxyz).max()])
        if not ((sizes > 1e-6).all() and (np.abs(np.r_[sizes, position]) < _FARTHEST).all()):
            return None
        aspect, fov = np.clip(sizes[0] / sizes[1], *_ASPECTS), np.clip(sizes[2], *_FIELDS_OF_VIEW)
        return cls((*wxyz / np.linalg.norm(wxyz), *position), round(aspect, 2), round(fov, 3))


class _Shown(NamedTuple):
    camera: Camera
    pose: Pose
    ids: np.ndarray


class Page:
    """Controls only hold values; one loop reads them and draws, so nothing needs a lock."""

    def __init__(self, server: viser.ViserServer, session: Session, width: int) -> None:
        self._width, self._faults = width, set[type]()
        self._server, self._session, simulator = server, session, session.recorded
        gui: Any = server.gui  # its handles' setters are hidden from mypy
        gui.configure_theme(show_logo=False, show_share_button=False, control_width="large")
        server.scene.set_up_direction("+z")
        (first, last), is_replay = session.span, bool(session.report)
        self._status = gui.add_text("Checkpoint", "", disabled=True)
        self._time = gui.add_slider(
            "Time", round(first, 2), round(last + 0.01, 2), 0.01, round(first, 2)
        )
        self._playing = gui.add_checkbox("Play", False)
        views = [*session.sensors(), _CHASE, _FREE]
        self._sensor = gui.add_dropdown(
            "Sensor", views, initial_value=_CHASE if is_replay else views[0]
        )
        self._lens = gui.add_dropdown("Lens", LENSES)
        self._lidar = gui.add_dropdown("LiDAR", LIDAR_COLOURS, disabled=not simulator.drive.lidars)
        self._comparing = gui.add_checkbox(
            "Compare",
            False,
            disabled=session.log is None,
            hint="The recorded frame above the simulated one. It needs the log",
        )
        self._boxing = gui.add_checkbox("Boxes", is_replay)
        self._actor = gui.add_dropdown("Actor", [_NO_ACTOR], hint="Or click one in the picture")
        self._list_actors()
        self._shown: dict[int, _Shown] = {}  # by client
        self._clicks: queue.SimpleQueue[viser.SceneClickEvent] = queue.SimpleQueue()
        server.scene.on_click()(lambda click: self._clicks.put(click))
        self._sides = gui.add_text("It", "", multiline=True, disabled=True)
        self._hiding = gui.add_checkbox("Hide", False, disabled=is_replay)
        self._placing = gui.add_dropdown(
            "Place", [_NO_ACTOR, *STOCK], disabled=is_replay, hint="Then click on the ground"
        )
        self._handle = server.scene.add_transform_controls(
            "/actor", scale=1.2, disable_rotations=True, depth_test=False, visible=False
        )
        if session.report:
            gui.add_text("Ending", ending_of(session.report), disabled=True)
        gui.add_button("Save scenario", disabled=is_replay).on_click(self._save)
        self._saved = gui.add_text("Saved as", "", disabled=True)
        self._seen: dict[tuple[int | None, str], object] = {}  # by client, or for all
        self._changed_at: dict[int, float] = {}
        self._revision, self._handle_at = 0, np.zeros(3)

    def _save(self, _: object) -> None:
        self._saved.value = str(self._session.draft.save())

    def _list_actors(self) -> None:
        actors = self._session.edited.actors
        names = zip(short_names(actors), actors, strict=True)
        self._names = {f"{name} ({actor.label})": name for name, actor in names}
        self._actor.options = self._choices = [_NO_ACTOR, *self._names]  # by actor id

    def _answer(self, click: viser.SceneClickEvent) -> None:
        if (shown := self._shown.get(click.client_id)) is None:
            return
        place = (np.nan_to_num(click.screen_pos[::-1]).clip(0, 1) * shown.ids.shape).astype(int)
        pixel = tuple(place.clip(0, np.subtract(shown.ids.shape, 1)))
        if self._placing.value == _NO_ACTOR or self._session.report:
            self._actor.value = self._choices[shown.ids[pixel]]
            return
        direction = shown.pose.rotate(shown.camera.rays.directions[pixel])
        if self._session.place(self._placing.value, shown.pose.position, direction):
            self._list_actors()
            self._actor.value, self._placing.value = self._choices[-1], _NO_ACTOR
            self._revision += 1

    def _changed(self, what: str, value: object, client: int | None = None) -> bool:
        before, self._seen[client, what] = self._seen.get((client, what)), value
        return before != value

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        """A page can send anything, and the edits that are not yet saved must outlive that."""
        try:
            yield
        except Exception as error:
            if type(error) not in self._faults:
                self._faults.add(type(error))
                print(f"warning: a page was not answered: {error!r:.200}", file=sys.stderr)

    def serve(self) -> None:
        warnings.simplefilter("ignore", FarFromRecordingWarning)
        last = time.monotonic()
        while True:
            time.sleep(0.01)
            now = time.monotonic()
            with self._surviving():
                self._play(now - last)
            last = now
            self.refresh(now)

    def _play(self, seconds: float) -> None:
        if self._playing.value:
            first, end = self._time.min, self._time.max
            self._time.value = round(first + (self._moment + seconds - first) % (end - first), 2)

    @property
    def _moment(self) -> float:
        return float(np.clip(np.nan_to_num(self._time.value), self._time.min, self._time.max))

    def refresh(self, now: float) -> None:
        """Takes up new checkpoints and edits, and draws for each page whose view has changed."""
        if self._changed("checked", now // _FOLLOW_SECONDS):
            self._revision += self._session.follow_training()
            self._status.value = f"step {self._session.step} of {self._session.run.steps}"
        while not self._clicks.empty():
            with self._surviving():
                self._answer(self._clicks.get())
        with self._surviving():
            self._edit_actor(self._moment)
        clients = self._server.get_clients()
        for number, client in clients.items():
            with self._surviving():
                self._draw_view(number, client, self._moment, now)
        self._seen = {key: v for key, v in self._seen.items() if key[0] in (None, *clients)}
        self._changed_at = {n: at for n, at in self._changed_at.items() if n in clients}
        self._shown = {n: own for n, own in self._shown.items() if n in clients}

    @property
    def _is_comparing(self) -> bool:
        return bool(self._comparing.value and self._sensor.value not in (_FREE, _CHASE))

    def _edit_actor(self, moment: float) -> None:
        session, name = self._session, self._names.get(self._actor.value)
        if self._changed("actor", name):
            self._hiding.value = name is not None and session.is_hidden(name)
            self._sides.value = str(session.edited.sighting(name)) if name else ""
        elif name is not None and not session.report:
            if self._hiding.value != session.is_hidden(name):
                session.hide(name, self._hiding.value)
                self._revision += 1
            if np.abs(dragged := np.array(self._handle.position) - self._handle_at).max() > 1e-3:
                session.drag(name, self._handle_at, dragged)
                self._handle_at = self._handle_at + dragged
                self._revision += 1
        shown = name is not None and not (self._is_comparing or session.report)
        if self._changed("grip", shown):
            self._handle.visible = shown
        if self._changed("handle", (name, moment)) and name is not None:
            index = list(self._names.values()).index(name)
            self._handle_at = np.array(
                session.edited.boxes(moment).world_from_box.position[index], float
            )
            self._handle.position = self._handle_at

    def _ride(self, client: viser.ClientHandle, sensor: str, moment: float) -> None:
        camera, simulator = client.camera, self._session.edited
        pose, chassis = simulator.path.at(np.float64(moment)), self._session.chassis
        if sensor == _CHASE:
            ends = chassis.vehicle.length * np.array([_CHASE_EYE, _CHASE_AIM])
            eye, aim = (pose @ chassis.vehicle_from_box).apply(ends)
        else:
            pose = pose @ simulator.rig.mounts[sensor]
            pose = pose @ FACING_FROM_CAMERA if sensor in simulator.drive.lidars else pose
            eye, aim = pose.position, pose.apply(np.array([0, 0, 8.0]))
        with client.atomic():
            camera.position, camera.look_at = eye, aim
            camera.up_direction = (0.0, 0.0, 1.0)
            if lens := simulator.drive.cameras.get(sensor):
                camera.fov = float(2 * np.arctan(lens.shape[0] * lens.pixel_angles[1] / 2))

    def _draw_view(
        self, number: int, client: viser.ClientHandle, moment: float, now: float
    ) -> None:
        sensor, lens, lidar = self._sensor.value, self._lens.value, self._lidar.value
        if self._changed("ride", (sensor, moment), number) and sensor != _FREE:
            self._ride(client, sensor, moment)
        if (eye := _Eye.of(client.camera)) is None:
            return
        if self._is_comparing:
            self._shown.pop(number, None)
            if self._changed("drawn", (sensor, moment, eye.aspect, self._revision), number):
                pixels = self._session.comparison(sensor, moment, _COMPARISON_WIDTH, eye.aspect)
                client.scene.set_background_image(pixels, format="jpeg", jpeg_quality=92)
            return
        chosen = self._choices.index(self._actor.value)
        view = eye, lens, moment, lidar, chosen, self._boxing.value, self._revision
        if self._changed("view", view, number):
            self._changed_at[number] = now
        is_resting = now - self._changed_at[number] > _REST_SECONDS
        width = self._width if is_resting else min(self._width, MOVING_WIDTH)
        if self._changed("drawn", (view, width), number):
            camera = free_camera(lens, width, eye.aspect, eye.fov)
            pose = Pose(np.array(eye.pose[:4]), np.array(eye.pose[4:]))
            options = lidar, chosen, self._boxing.value
            pixels, ids = self._session.picture(camera, pose, moment, *options)
            self._shown[number] = _Shown(camera, pose, ids)
            client.scene.set_background_image(pixels, format="jpeg", jpeg_quality=92)
