"""Several devices and several processes."""

import os
import socket
import subprocess
import sys
import time

from simuli_jax.runs.checkpoints import saved_steps
from simuli_jax.runs.run import open_run
from tests import helpers


def test_a_step_on_2_and_4_devices_equals_one_and_replicas_stay_identical():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    line = [sys.executable, "-m", "tests.training.replica_check"]
    subprocess.run(line, env=environment, cwd=helpers.ROOT, check=True, timeout=900)


def two_processes(command, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = [*arguments, f"--coordinator={address}", "--processes=2", "--cpu_devices=1"]
    return [helpers.start(command, *shared, f"--process={i}") for i in (0, 1)]


def wait_for_step(folder, step, processes):
    deadline = time.monotonic() + 600
    while max(saved_steps(folder / "checkpoints"), default=0) < step:
        assert time.monotonic() < deadline
        for process in processes:
            assert process.poll() is None, process.communicate()[0]
        time.sleep(0.02)


def test_two_processes_train_and_resume_after_one_is_killed(street_folder, tmp_path):
    run = tmp_path / "run"
    flags = [*helpers.flags_of(helpers.TINY), f"--data={street_folder}", f"--output={run}"]
    for step, stop in ((10, "kill"), (30, "terminate")):
        pair = two_processes("train", *flags, "--checkpoint_seconds=0")
        try:
            wait_for_step(run, step, pair)
            getattr(pair[1], stop)()
            if stop == "terminate":
                assert "Resuming" in helpers.finish(pair[0], 143)
                helpers.finish(pair[1], 143)
            else:
                assert pair[0].wait(200) != 0
        finally:
            for process in pair:
                process.kill()
        assert open_run(run).step() < helpers.TINY.steps

    # What two processes saved, one device finishes and two devices score.
    assert "on 1 device" in helpers.finish(helpers.start("train", *flags, "--cpu_devices=1"))
    assert "at step 60 of 60" in helpers.finish(
        helpers.start("evaluate", f"--run={run}", "--cpu_devices=2")
    )
    outputs = [helpers.finish(process) for process in two_processes("render", f"--run={run}")]
    assert all("Rendered 3 of the 6" in output for output in outputs)
    assert len(list(run.glob("renders/*/*.p*"))) == 6
