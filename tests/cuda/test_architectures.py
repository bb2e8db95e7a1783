"""Which GPUs an installation builds for."""

import os
import re
import shutil
import subprocess

import pytest

from tests import native

CMAKE = shutil.which("cmake")
pytestmark = pytest.mark.skipif(not CMAKE, reason="needs cmake")


def chosen(folder, named="", smi=None):
    """`smi` is the body of a script that stands in for nvidia-smi."""
    if smi:
        (folder / "nvidia-smi").write_text(f"#!/bin/sh\n{smi}\n")
        (folder / "nvidia-smi").chmod(0o755)
    (script := folder / "choose.cmake").write_text(
        "cmake_minimum_required(VERSION 3.24)\n"
        f"set(ENV{{PATH}} [[{folder}]])\n"
        f"include([[{native.KERNELS}/cuda/architectures.cmake]])\n"
        'choose_architectures("100;120;61;75;80;86;90")\n'
        'message("${CODES}")\n'
    )
    variables = os.environ | {"SIMULI_CUDA_ARCHITECTURES": named}
    done = subprocess.run([CMAKE, "-P", script], env=variables, capture_output=True, text=True)
    return " ".join(re.findall(r",code=(\w+)", done.stderr) or done.stderr.split())


@pytest.mark.parametrize(
    ("named", "smi", "codes"),
    [
        ("", None, "compute_75"),
        ("", "echo 'No devices were found, error 6'; exit 6", "compute_75"),
        ("", "echo '[N/A]'", "compute_75"),
        ("", "echo 8.6; echo 12.0; echo 8.6", "compute_120 sm_86 sm_120"),
        ("", "echo 9.0; echo 8.9", "compute_75 sm_90"),
        ("", "echo 13.0", "compute_75"),
        ("9.0;8.0", "echo 8.6", "compute_90 sm_80 sm_90"),
        ("sm_100, 75", None, "compute_100 sm_75 sm_100"),
    ],
)
def test_named_gpus_come_before_present_ones_and_those_before_any(tmp_path, named, smi, codes):
    assert chosen(tmp_path, named, smi) == codes


@pytest.mark.parametrize(
    ("named", "message"),
    [("ampere", "must be like '80 90'"), ("61", "has 61; this nvcc builds 75 80 86 90 100 120")],
)
def test_a_wrong_name_stops_the_build(tmp_path, named, message):
    assert message in chosen(tmp_path, named)
