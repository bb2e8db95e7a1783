"""The command that measures every real drive, with training and scoring stood in for."""

import numpy as np
import pytest

from experiments import held_out, results
from experiments.real_drives import DRIVES
from simuli_jax.logs.log import Image


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Gives the runs that a call trains, and the page after it. The nth run scores 20 + n dB."""
    trained, page = [], tmp_path / "page.md"
    page.write_text(f"above\n{results.START}\nold\n{results.END}\nbelow\n")
    for folder in ("data/more/lyft", "data/radiate"):
        (tmp_path / folder).mkdir(parents=True)
    monkeypatch.setattr(results, "_train", lambda flags, *_: trained.append(flags))
    monkeypatch.setattr(results, "_scored", lambda *_: {"psnr": 20.0 + len(trained)})

    def call(*flags):
        before, places = len(trained), [f"--output={tmp_path / 'out'}", f"--page={page}"]
        assert results.main([str(tmp_path / "data"), *places, *flags]) == 0
        return trained[before:], page.read_text()

    return call


def test_the_page_gets_only_full_runs_of_todays_code(command, monkeypatch, capsys):
    assert "\nold\n" in command("--quick", "--drives=lyft")[1]
    trained, page = command("--drives=lyft", "--seed=3")
    assert "--seed=3" in trained[0] and "\nold\n" in page

    trained, page = command()
    assert len(trained) == 2 and "Skipping PandaSet" in capsys.readouterr().out
    assert page.startswith("above\n") and page.endswith("\nbelow\n") and "\nold\n" not in page
    assert "| RADIATE | 23.00 |" in page and "19 | 24.00 |" in page and "Not measured: Pa" in page
    assert command("--drives=radiate") == ([], page)

    monkeypatch.setattr(results, "code_digest", lambda: "changed")
    page = command("--drives=radiate")[1]
    assert "| RADIATE | 25.00 |" in page and "24.00" not in page
    assert "25.00 (+2.00)" in capsys.readouterr().out


def test_training_is_not_shown_what_a_drive_goes_without(tmp_path):
    (log := tmp_path / "day/a_drive_0005_sync").mkdir(parents=True)
    for name in ("oxts", "image_02", "tracklet_labels.xml", "../calib_cam_to_cam.txt"):
        (log / name).touch()
    drive = DRIVES["kitti_0005_bare"]
    linked = drive.as_trained(drive.found_under([tmp_path]), tmp_path / "links")
    assert [file.name for file in linked.iterdir()] == ["image_02"]
    assert (linked.parent / "calib_cam_to_cam.txt").is_file()


def test_a_small_render_is_scored_at_the_recorded_size():
    colours = 100 + 20 * (np.indices((41, 61, 3))[1] % 2).astype("u1")
    colours[30:] = 10
    street = colours[..., 0] > 10
    figures = held_out.image_figures(Image(colours, street), np.full((20, 30, 3), 110, "u1"))
    assert figures["psnr"] == pytest.approx(20 * np.log10(255 / 10))
    assert figures["whole_psnr"] == pytest.approx(10 * np.log10(255**2 / (75 + 2500)))
