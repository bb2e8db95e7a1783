"""The viewer's loop, with clients that report anything."""

import contextlib
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import viser

from simuli_jax.runs.run import open_run
from simuli_jax.viewer.page import Page
from simuli_jax.viewer.session import LENSES, Session, free_camera

SANE = {"wxyz": (0.5, -0.5, 0.5, -0.5), "position": (0, 0, 1.6), "fov": 1.0}
SANE |= {"image_width": 800, "image_height": 600}
ODD = [
    *({side: n} for side in ("image_width", "image_height") for n in (0, -5, 10**30, None, "a")),
    *({"fov": fov} for fov in (0, np.nan, np.inf)),
    *({"wxyz": wxyz} for wxyz in ((0, 0, 0, 0), (np.nan,) * 4, (1, 0))),
    *({"position": place} for place in ((np.inf, 0, 0), (1e30, 0, 0), ())),
]


def client(pictures, **camera):
    scene = SimpleNamespace(set_background_image=lambda pixels, **_: pictures.append(pixels))
    return SimpleNamespace(
        camera=SimpleNamespace(**SANE | camera), scene=scene, atomic=contextlib.nullcontext
    )


@pytest.fixture
def page(street_run):
    server = viser.ViserServer("127.0.0.1", 0, verbose=False)
    yield Page(server, Session(open_run(street_run), None), 64)
    server.stop()


def test_no_client_stops_the_others_pictures_or_outlives_its_visit(page, monkeypatch):
    odd, sane, thin = [], [], []
    clients = [*(client(odd, **c) for c in ODD), client(sane), client(thin, image_width=1)]
    monkeypatch.setattr(page._server, "get_clients", lambda: dict(enumerate(clients)))
    page._sensor.value = "(free)"
    page.refresh(0.0)
    assert not odd
    assert [p.shape for p in (*sane, *thin)] == [(45, 64, 3), (64, 23, 3)]
    assert sane[0].std() > 20
    clients.clear()
    page.refresh(1.0)
    assert not (page._shown or page._changed_at or any(n is not None for n, _ in page._seen))


def test_a_drag_to_nowhere_keeps_the_edits_before_it(page):
    page._actor.value = page._choices[1]
    page.refresh(0.0)
    for step in (2, np.inf):
        page._handle.position = page._handle_at + np.array([step, 0, 0])
        page.refresh(0.0)
    assert page._session.draft.document["actors"]["red_car"]["move"] == [2, 0, 0]


def test_windows_of_any_shape_share_a_few_sizes_of_image_and_keep_their_view():
    shapes = set()
    for lens, aspect in itertools.product(LENSES, np.geomspace(1 / 8, 8, 40)):
        camera = free_camera(lens, 256, aspect, 1.0)
        shapes.add(camera.shape)
        middle, right, down = camera.project(np.array([[0, 0, 1], [1e-3, 0, 1], [0, 1e-3, 1]]))
        across, along = (right - middle)[0] / camera.width, (down - middle)[1] / camera.height
        assert along / across == pytest.approx(aspect)
    assert len(shapes) == 8
    assert max(map(max, shapes)) == 256
