"""H.264 and H.265 topics give each frame at its stamp, in whatever order they are asked for."""

import functools
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import av
import numpy as np
import pytest

from experiments.bags import bag_at
from simuli_jax.errors import SimuliError
from simuli_jax.logs.formats import read_recording
from simuli_jax.logs.formats.ros import annex_b, video
from simuli_jax.logs.log import ReadOptions
from tests import helpers
from tests.logs.formats.ros import street

COUNT, GROUP = 30, 10
FOXGLOVE, FFMPEG = "foxglove_msgs/CompressedVideo", "ffmpeg_image_transport_msgs/FFMPEGPacket"
COMPRESSED = "sensor_msgs/CompressedImage"
_SCENE = np.random.default_rng(0).integers(40, 215, (3, 16, 3), "u1").repeat(12, 0).repeat(12, 1)
IMAGES = np.stack([_SCENE[:, 4 * i : 4 * i + 64] for i in range(COUNT)])


@functools.cache
def encoded(codec, reorders=False):
    """Each packet's frame and bytes. H.265's groups are open, as x265 makes them by default."""
    encoder = av.CodecContext.create({"h264": "libx264", "h265": "libx265"}[codec], "w")
    encoder.height, encoder.width, encoder.pix_fmt = 36, 64, "yuv420p"
    encoder.time_base, encoder.thread_count = Fraction(1, 10), 1
    own = f"keyint={GROUP}:scenecut=0:bframes={3 * reorders}:b-adapt=0"
    own += ":log-level=none:pools=none" if codec == "h265" else ":cqm=jvt"
    encoder.options = {"crf": "10", f"x{codec[1:]}-params": own}
    frames = [av.VideoFrame.from_ndarray(image.copy(), "rgb24") for image in IMAGES]
    for number, frame in enumerate(frames):
        frame.pts = number
    return [(p.pts, bytes(p)) for frame in (*frames, None) for p in encoder.encode(frame)]


def write(path, sent, kind=COMPRESSED, codec="h264", stamps_in_order=False):
    with bag_at(path) as bag:
        street.drive(bag)
        bag.tf("base_link", "front", street.MOUNTS["front"])
        bag.info("/front/camera_info", "front", helpers.CAMERA)
        bag.define(FOXGLOVE, "builtin_interfaces/Time t\nstring frame\nuint8[] data\nstring format")
        sizes = "int32 width\nint32 height\nstring encoding"
        rest = f"{sizes}\nuint64 pts\nuint8 flags\nbool is_bigendian\nuint8[] data"
        bag.define(
            FFMPEG, "std_msgs/Header header\n" + (f"uint8[] data\n{sizes}" if bag.is_ros1 else rest)
        )
        for count, (number, packet) in enumerate(sent):
            header = bag.header(0.01 * (count if stamps_in_order else number), "front")
            data, about = np.frombuffer(packet, "u1"), (64, 36, codec)
            fields = {
                COMPRESSED: (header, codec, data),
                FOXGLOVE: (header.stamp, "front", data, codec),
                FFMPEG: (header, data, *about)
                if bag.is_ros1
                else (header, *about, 0, 0, False, data),
            }[kind]
            bag.send("/front/image_raw/compressed", 0.01 * count + 0.05, bag.make(kind, *fields))
    return path


def stream_of(path):
    return read_recording(path, ReadOptions()).cameras["front"]


def shown_by(stream, order=None):
    """The frames that can be read, by their stamps. Each must be its own image."""

    def number_of(capture):
        try:
            pixels = np.asarray(capture.load(), float)
        except ValueError:
            return None
        errors = np.abs(IMAGES - pixels).mean((1, 2, 3))
        assert errors.argmin() == round(100 * (capture.time - street.EPOCH))
        assert errors.min() < 5
        return errors.argmin()

    order = np.random.default_rng(1).permutation(len(stream.captures)) if order is None else order
    with ThreadPoolExecutor(3) as pool:
        return sorted({*pool.map(number_of, (stream.captures[i] for i in order))} - {None})


@pytest.fixture(autouse=True)
def little_is_kept(monkeypatch):
    monkeypatch.setattr(video, "_KEPT_BYTES", 0)


@pytest.mark.parametrize("codec", ["h264", "h265"])
@pytest.mark.parametrize("stamps_in_order", [False, True])
@pytest.mark.parametrize("reorders", [False, True])
def test_seeking_from_several_threads(tmp_path, codec, reorders, stamps_in_order):
    path = write(tmp_path / "a", encoded(codec, reorders), COMPRESSED, codec, stamps_in_order)
    assert shown_by(stream := stream_of(path)) == [*range(COUNT)]
    assert shown_by(stream, range(COUNT)) == [*range(COUNT)]


@pytest.mark.parametrize("name", ["a", "a.bag"])
@pytest.mark.parametrize("kind", [FOXGLOVE, FFMPEG])
def test_each_type_of_message(tmp_path, name, kind):
    log = street.read(write(tmp_path / name, encoded("h264"), kind))
    frames = log.drive.select(["front"])
    assert len(frames) == COUNT
    assert np.abs(log.read_image(frames[17]).colours - IMAGES[17].astype(float)).mean() < 5


@pytest.mark.parametrize("codec", ["h264", "h265"])
@pytest.mark.parametrize("reorders", [False, True])
def test_frames_that_build_on_a_lost_one_are_never_shown(tmp_path, codec, reorders):
    sent = encoded(codec, reorders)
    lost = [number for number, _ in sent].index(14)
    shown = shown_by(stream_of(write(tmp_path / "a", sent[:lost] + sent[lost + 1 :], codec=codec)))
    assert {*range(7), *range(20, 30)} < {*shown}
    assert 18 not in shown


def test_a_recording_that_starts_between_key_frames_says_so(tmp_path):
    stream = stream_of(write(tmp_path / "a", encoded("h264")[3:]))
    assert shown_by(stream) == [*range(GROUP, COUNT)]
    assert "without 7 frames" in stream.guesses["frames"]


def test_parameters_that_are_sent_only_once_and_apart(tmp_path):
    def only(data, kinds):
        return b"".join(b"\0\0\1" + unit for unit in annex_b.units(data) if unit[0] & 31 in kinds)

    sent = [(0, only(encoded("h264")[0][1], (7, 8)))]
    sent += [(number, only(data, (1, 5))) for number, data in encoded("h264")]
    assert shown_by(stream_of(write(tmp_path / "a", sent))) == [*range(COUNT)]


def test_reading_in_order_decodes_each_frame_once(tmp_path, monkeypatch):
    stream, fed, feed = stream_of(write(tmp_path / "a", encoded("h264"))), [], video.Video._fed_to
    monkeypatch.setattr(video.Video, "_fed_to", lambda *a: fed.append(a[2]) or feed(*a))
    for capture in stream.captures[::2]:
        capture.load()
    assert sorted({*fed}) == fed


def test_a_camera_that_we_cannot_read_is_named(tmp_path):
    with pytest.raises(SimuliError, match=r"image_raw/compressed: it is video, but not H\.264"):
        street.read(write(tmp_path / "a", [(0, b"\x82\x49\x83")], codec="vp9"))
    with bag_at(tmp_path / "b") as bag:
        street.drive(bag)
        street.lidar(bag)
        bag.info("/rear/camera_info", "rear", helpers.CAMERA)
        for topic, kind in (("/rear/data", "acme/Blob"), ("/side", "acme/JpegImage")):
            bag.define(kind, "uint8 data")
            bag.send(topic, 0, bag.make(kind, 0))
    log = street.read(tmp_path / "b")
    assert street.said(log, "without /rear/data, as acme/msg/Blob is not read")
    assert street.said(log, "without /side")
