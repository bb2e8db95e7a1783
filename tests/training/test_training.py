import dataclasses
import functools

import jax
import numpy as np
import pytest

from simuli_jax.building import log_of, train_on
from simuli_jax.errors import SimuliError
from simuli_jax.evaluation import scores
from simuli_jax.logs import synthetic
from simuli_jax.logs.log import Image, ReadOptions, Sweep
from simuli_jax.runs import checkpoints
from simuli_jax.runs.run import open_run
from simuli_jax.sensors import lenses
from simuli_jax.sensors.cameras import Camera
from simuli_jax.sensors.lidar_files import load_lidar
from simuli_jax.sensors.rigs import Rig
from simuli_jax.simulation.simulator import Simulator
from simuli_jax.training import optimiser
from simuli_jax.training.batches import TrainingData
from simuli_jax.training.config import Config
from simuli_jax.training.events import densification
from simuli_jax.training.plan import Plan, planned
from simuli_jax.training.replicas import Replicas
from simuli_jax.training.start import states
from simuli_jax.training.step import train_step
from tests import helpers
from tests.helpers import TINY, tiny_log


def trained(log, folder, config=TINY, **options):
    return train_on(log, "synthetic", folder, config, **options).scene()


def figures(scene, log, split="test"):
    table = scores.summary(scores.score_frames(Simulator.of(scene, log.drive), log, split))
    return {name: figure["value"] for name, figure in table.items()}


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return trained(tiny_log(), tmp_path_factory.mktemp("plain"))


def start_of(log):
    return states.initial_state(TrainingData(log, TINY), planned(log, TINY)).scene


def test_training_improves_on_its_start_in_both_sensors(plain):
    start = start_of(tiny_log())
    before, after = figures(start, tiny_log()), figures(plain, tiny_log())
    assert after["psnr"] > before["psnr"] + 3
    assert after["range_median"] < before["range_median"]
    assert plain.camera_gaussians.live.sum() > start.camera_gaussians.live.sum()


def scrambled(log, chosen):
    rng = np.random.default_rng(0)

    def image(frame):
        real = log.read_image(frame)
        return Image(rng.permuted(real.colours), real.valid) if chosen(frame) else real

    def sweep(frame):
        real = log.read_sweep(frame)
        noise = rng.permuted(real.ranges), rng.permuted(real.intensities)
        return Sweep(real.rays, *noise, real.valid) if chosen(frame) else real

    return dataclasses.replace(log, read_image=image, read_sweep=sweep)


def test_scrambling_held_out_frames_leaves_the_scene_identical(plain, tmp_path):
    helpers.assert_trees_equal(
        trained(scrambled(tiny_log(), lambda f: f.held_out), tmp_path / "a"), plain
    )
    other = trained(scrambled(tiny_log(), lambda f: f.name == "02"), tmp_path / "b")
    assert not np.array_equal(other.camera_gaussians.means, plain.camera_gaussians.means)


def test_masked_pixels_reach_neither_training_nor_the_first_colours(tmp_path):
    def painted(value, frame):
        colours, valid = (array.copy() for array in vars(tiny_log().read_image(frame)).values())
        colours[5:25, 20:40], valid[5:25, 20:40] = value, False
        return Image(colours, valid)

    logs = [
        dataclasses.replace(tiny_log(), read_image=functools.partial(painted, v)) for v in (0, 255)
    ]
    helpers.assert_trees_equal(*(trained(log, tmp_path / str(i)) for i, log in enumerate(logs)))


def test_a_car_that_stands_still_trains(tmp_path):
    found = figures(trained(tiny_log(speed=0.0), tmp_path), tiny_log(speed=0.0))
    assert found["psnr"] > 22
    assert found["range_median"] < 0.1


WIDE = {
    "fisheye": lenses.Fisheye(13, 13, 23.5, 23.5, (-0.04,)),
    "ftheta": lenses.FTheta(23.5, 23.5, (0, 13), max_angle=1.7),
    "unified": lenses.Unified(36, 36, 23.5, 23.5, 1.8, (0.02, 0.1, 0, 0)),
    "double_sphere": lenses.DoubleSphere(11, 11, 23.5, 23.5, -0.2, 0.6),
    "equirectangular": lenses.Equirectangular(13, 13, 23.5, 23.5),
}
WIDE["own_function"] = lenses.RayTable.of(WIDE["ftheta"].unproject, 48, 48)


@pytest.mark.parametrize("name", WIDE)
def test_a_log_of_one_camera_alone_trains(tmp_path, name):
    camera = Camera(WIDE[name], 48, 48, 0.03, "left_to_right")
    log = synthetic.read(ReadOptions(), 6, rig=Rig({"front": camera}, synthetic.MOUNTS))
    start, end = start_of(log), trained(log, tmp_path)
    assert figures(end, log, "train")["psnr"] > figures(start, log, "train")["psnr"] + 3
    # Three views without LiDAR fix little geometry, so held-out frames gain less.
    found = figures(end, log)
    assert found["psnr"] > figures(start, log)["psnr"]
    assert found["chamfer"] is None


def test_a_log_of_two_lidars_alone_trains(tmp_path):
    mounts = {"lidar": synthetic.MOUNTS["lidar"], "forward": synthetic.MOUNTS["lidar"]}
    rig = Rig({"lidar": helpers.LIDAR, "forward": load_lidar("rosette", 2000)}, mounts)
    log = synthetic.read(ReadOptions(), 6, rig=rig)
    found = figures(trained(log, tmp_path), log)
    assert found["range_median"] < 0.7 * figures(start_of(log), log)["range_median"]
    assert found["psnr"] is None


@pytest.mark.parametrize("spoil", ["loss", "scene"])
def test_what_is_not_finite_stops_training_and_keeps_the_last_checkpoint(
    tmp_path, monkeypatch, spoil
):
    step = Replicas.step

    def failing(self, state, batches):
        if int(state.step) == 3:
            scene, rows = state.scene, state.scene.lidar_gaussians
            rows = rows.replace(means=rows.means.at[-1].set(np.nan))
            bad = {"loss": scene.replace(sky=scene.sky * np.nan)}
            bad["scene"] = helpers.with_rows(scene, lidar=rows)
            state = state.replace(scene=bad[spoil])
        return step(self, state, batches)

    monkeypatch.setattr(Replicas, "step", failing)
    with pytest.raises(SimuliError, match=f"the {spoil} at step . is not finite.*step 3 is kept"):
        trained(tiny_log(), tmp_path, checkpoint_seconds=0)
    assert np.isfinite(checkpoints.read_scene(tmp_path / "checkpoints", 3).sky).all()


def test_a_step_in_parts_equals_a_whole_one():
    config = dataclasses.replace(TINY, sweep_every=2)
    plan = helpers.tiny_plan(config)
    data, replicas = TrainingData(tiny_log(), config), Replicas(plan, jax.devices()[:1])
    whole = states.initial_state(data, plan)
    whole = jax.device_get(densification.densify(whole, plan, data, is_fresh=True))
    parts = jax.tree.map(jax.numpy.array, whole)
    for batch in map(data.batch, range(2)):
        whole, wanted = jax.jit(train_step, static_argnums=2)(whole, batch, plan)
        parts, found = replicas.step(parts, batch)
        assert found.keys() == wanted.keys()
        np.testing.assert_allclose([found[k] for k in wanted], [*wanted.values()], 1e-4)
    # Adam's first moments are the gradients' running mean, which rounding hardly moves.
    moments = ((s.optimiser[0].mu, s.rows.lidar.first_moments) for s in (parts, whole))
    for a, b in zip(*map(jax.tree.leaves, moments), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3 * np.abs(b).max())
    assert np.abs(whole.optimiser[0].mu["gains"][0]).max() > 0


def test_only_short_runs_get_higher_rates():
    def rate(steps, devices=1, step=0):
        return optimiser.row_rates(
            "camera", step, helpers.tiny_plan(dataclasses.replace(TINY, steps=steps)), devices
        ).means

    assert rate(2000) == rate(4000) == pytest.approx(1.2e-3)
    assert rate(600) == rate(3000, step=3000) == pytest.approx(3e-4)
    assert rate(30_000) == pytest.approx(3e-4 / 6**0.5)
    assert rate(4000) > rate(10_000) == rate(2500, devices=4) > rate(30_000)


@pytest.mark.parametrize(
    ("cameras", "wanted"), [(0, (0.02, 0)), (1, (0.02, 0)), (6, (0.035, 0.02)), (21, (0.05, 0.08))]
)
def test_more_cameras_trade_more_for_speed(cameras, wanted):
    given = dataclasses.replace(TINY, cut_off=0.02, camera_scale_weight=0.004)
    found = Plan(given, (), cameras)
    assert (found.cut_off, found.camera_scale_weight) == pytest.approx(wanted)


def test_a_run_keeps_the_settings_in_which_releases_flag_files_differ(tmp_path):
    said, other = [], dataclasses.replace(TINY, steps=80, sweep_every=4, anchor_neighbours=20)
    other = dataclasses.replace(other, lidar_share=0.1, scale_weight=0.02, typical_gaussians=2000)
    train_on(tiny_log(), "synthetic", tmp_path, TINY)
    run = train_on(tiny_log(), "synthetic", tmp_path, other, say=said.append)
    assert (run.step(), run.settings["sweep_every"], run.settings["anchor_neighbours"]) == (
        80,
        1,
        50,
    )
    assert "The run began with --sweep_every=1, and keeps that" in said


def test_every_frame_is_drawn_once_an_epoch_and_each_turn_has_one_shape():
    wide = Camera(lenses.Pinhole(42, 42, 39.5, 17.5), 80, 36)
    rig = Rig({"front": helpers.CAMERA, "right": wide}, synthetic.MOUNTS)
    data = TrainingData(synthetic.read(ReadOptions(), 8, rig=rig), TINY)
    turns = [[data.batch(step, device, 2).image for device in (0, 1)] for step in range(4)]
    assert all(a.colours.shape == b.colours.shape for a, b in turns)
    assert (
        len(
            {
                (int(e.request.sensor), float(e.request.time))
                for e in jax.tree.leaves(turns, is_leaf=lambda x: hasattr(x, "request"))
            }
        )
        == 8
    )


def test_a_short_training_with_the_cpu_preset(command, street_folder, tmp_path):
    """Only the budgets are smaller. It has cut-offs, sparse sweeps and its own schedules."""
    flags = ["--flagfile=cpu.flags", "--typical_steps=1000", "--typical_gaussians=8000"]
    flags += [f"--data={street_folder}", f"--output={tmp_path / 'run'}", f"--seed={helpers.SEED}"]
    command("train", *flags)
    log, scene = log_of(run := open_run(tmp_path / "run")), run.scene()
    config = Config(**run.settings)
    assert (config.steps, config.max_gaussians) == (0, 0)
    assert config.sweep_every > 1
    assert scene.cut_offs.camera.alpha == pytest.approx(config.cut_off) != 0
    start = states.initial_state(TrainingData(log, config), planned(log, config)).scene
    before, after = figures(start, log), figures(scene, log)
    assert after["psnr"] > before["psnr"] + 3
    assert after["range_median"] < before["range_median"]
