"""Found actors go out as a table, and come back."""

import dataclasses

import numpy as np
import pytest

from experiments.write_street import write
from simuli_jax.logs.log import ReadOptions
from simuli_jax.logs.pose_files import read_boxes
from simuli_jax.outputs.box_table import box_table
from simuli_jax.survey.reading import read_log
from tests.helpers import tiny_log
from tests.survey.test_road_users import car, street_with


def test_check_writes_found_actors_and_a_corrected_table_is_taken(command, tmp_path):
    write(folder := tmp_path / "log", street_with([*car(12, 0, 10), *car(-6, 3, 12)], 8, 16, 16))
    manifest = folder / "log.yaml"
    manifest.write_text(manifest.read_text().replace("boxes:", "#"))
    assert "actors: 2" in command("check", f"--data={folder}", f"--output={tmp_path / 'a.png'}")
    table, found = tmp_path / "a_actors.csv", read_log(folder).tracks
    lines = [line for line in table.read_text().splitlines() if not line.startswith("car_1,")]
    table.write_text("\n".join(lines).replace("car_2,Car", "taxi,Taxi"))

    (taxi,) = read_log(folder, ReadOptions(boxes=str(table))).tracks
    assert (taxi.name, taxi.label) == ("taxi", "Taxi")
    for ours, theirs in zip(
        *(vars(t.path.world_from_local).values() for t in (taxi, found[1])), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=3e-3)
    both = read_log(folder, ReadOptions(boxes=str(table), find_actors="yes")).tracks
    assert [track.name for track in both] == ["taxi", "car_1"]


@pytest.mark.parametrize("name", ["=1+1", 'a,"b"', "#7", "'x", "007", "é;ü"])
def test_a_name_stays_text_and_comes_back_as_it_was(street_folder, tmp_path, name):
    log = dataclasses.replace(
        tiny_log(), tracks=(dataclasses.replace(tiny_log().tracks[0], name=name),)
    )
    (table := tmp_path / "a.csv").write_bytes(box_table(log))
    assert not table.read_text().splitlines()[1].startswith("=")
    assert read_log(street_folder, ReadOptions(boxes=str(table))).tracks[0].name == name


def test_a_cell_may_hold_a_line_break_and_wide_digits(tmp_path):
    rows = ["time,id,x,y,z,yaw,length,width,height,remark", '0,a,1,2,3,0,4,2,1,"two\r\n""lines"""']
    wide_half = "\uff10\uff0e\uff15"
    (path := tmp_path / "b.csv").write_text("\r\n".join([*rows, f"{wide_half},a,2,2,3,0,4,2,1,"]))
    assert [(box.name, box.time) for box in read_boxes(path)] == [("a", 0), ("a", 0.5)]
