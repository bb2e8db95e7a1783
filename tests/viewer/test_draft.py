"""The viewer's edits of a scenario that it opened."""

import numpy as np

import simuli_jax as sj
from simuli_jax.runs.actors import Actor
from simuli_jax.viewer.draft import Draft


def test_a_drag_keeps_a_scenarios_parameters(tmp_path):
    draft, actors = Draft(sj.load_scenario("cut_in"), tmp_path), (Actor("cutting_car", "Car"),)
    draft.drag(actors, "cutting_car", np.array([1.0, 2, 0]), heading=np.pi / 2)
    saved = sj.load_scenario(draft.save()).with_values({"gap": 5, "speed": 4})
    start = saved.fields().named_parts("actors")["cutting_car"].part("start")
    assert (saved.path.parent, start.number("gap"), start.number("left")) == (tmp_path, 9, 2.2)


def test_a_file_of_version_1_keeps_its_meaning_when_an_actor_is_placed(tmp_path):
    (path := tmp_path / "old.yaml").write_text("Actors: {010: {copy_of: $a, Delay: 2}}")
    (draft := Draft(sj.load_scenario(path), tmp_path)).place((), "cone", 12.0, -1.0)
    old, new = sj.load_scenario(draft.save()).fields().named_parts("actors").items()
    assert (old[0], old[1].text("copy_of"), old[1].flag("yields", False)) == ("010", "$a", True)
    assert (new[0], new[1].part("start").number("along")) == ("new_cone_1", 12)
