import itertools
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from training import descend_script

from nrmf_jax.cli import main

TESTS = Path(__file__).parents[1]


def launch(*arguments, devices=1):
    environment = os.environ | {"PYTHONPATH": str(TESTS), "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen([sys.executable, descend_script.__file__, *map(str, arguments)], env=environment)


def finish(*processes):
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def alone():
    kernel = descend_script.train(None)
    assert np.abs(kernel).max() > 0.01
    return kernel


def test_eight_devices_train_as_one_does(alone, tmp_path):
    assert finish(launch(tmp_path, -1, devices=8)) == [0]
    result = np.load(tmp_path / "result0.npz")
    assert result["devices"] == 8
    assert_allclose(result["kernel"], alone, atol=1e-5)


def test_two_processes_train_as_one_does(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert finish(*(launch(tmp_path, -1, address, index) for index in range(2))) == [0, 0]
    for index in range(2):
        result = np.load(tmp_path / f"result{index}.npz")
        assert result["devices"] == 2
        assert_allclose(result["kernel"], alone, atol=1e-5)


def test_a_killed_run_resumes_to_the_same_result_and_its_curves_plot(alone, tmp_path):
    assert finish(launch(tmp_path, 8)) == [-9]
    records = []
    assert_array_equal(descend_script.train(tmp_path, records.append), alone)
    assert records[0]["step"] == 7
    curves = tmp_path / "curves.jsonl"
    assert [json.loads(line)["step"] for line in curves.read_text().splitlines()] == [3, 6, 9, 12]
    assert main(["view", str(curves), "-o", str(tmp_path / "curves.png")]) == 0
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_a_stored_checkpoint_of_version_1_resumes(alone, tmp_path):
    shutil.copytree(TESTS / "fixtures" / "run_v1", tmp_path, dirs_exist_ok=True)
    records = []
    assert_allclose(descend_script.train(tmp_path, records.append), alone, atol=1e-4)
    assert records[0]["step"] == 7


def test_a_step_that_is_not_finite_is_skipped_and_reported():
    calls, records = itertools.count(), []

    def spoil(clips):
        return clips._replace(rotations=clips.rotations * (np.nan if next(calls) == 4 else 1))

    assert np.isfinite(descend_script.train(None, records.append, spoil)).all()
    assert [record["skipped"] for record in records if "validation" in record] == [0, 1, 1, 1]
