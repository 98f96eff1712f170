"""Large batches, long loops and several devices."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import CHAIN, quaternions, walk

import nrmf_jax
from nrmf_jax import geometry
from nrmf_jax.optim.repeat import repeat
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.model import PriorConfig, init_prior


@pytest.fixture(scope="module")
def poses():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(1031, 21, 3)) * rng.uniform(0, 1.2, (1031, 1, 1))
    return np.array(geometry.multiply(walk(1031).pose, quaternions(noise)))


def test_a_large_batch_gives_what_small_ones_do(prior, poses):
    large, small = nrmf_jax.project_pose(prior, poses), nrmf_jax.project_pose(prior, poses[-32:])
    assert {0, 1, 2} <= set(small.steps.tolist())
    for whole, part in zip(jax.tree.leaves(large), jax.tree.leaves(small), strict=True):
        assert_allclose(whole[-32:], part, atol=1e-4)


@pytest.mark.slow
def test_bfloat16_lands_near_float32(prior, poses):
    exact, rough = (nrmf_jax.project_pose(prior, poses, bfloat16=flag).pose for flag in (False, True))
    assert 0 < np.median(geometry.distance(exact, rough)) < 0.05


def test_a_file_is_projected_in_place_in_chunks(prior, poses, tmp_path):
    np.save(tmp_path / "poses.npy", poses)
    mapped = np.load(tmp_path / "poses.npy", mmap_mode="r+")
    result, expected = nrmf_jax.project_array(prior, mapped, out=mapped, chunk=100), nrmf_jax.project_pose(prior, poses)
    assert_allclose(np.load(tmp_path / "poses.npy"), expected.pose, atol=1e-3)
    assert_allclose(result.distance, expected.distance, atol=1e-3)
    assert (result.steps == expected.steps).all()


@pytest.mark.parametrize("out", [np.zeros((2, 21, 4), int), np.broadcast_to(0.0, (2, 21, 4))])
def test_an_output_that_cannot_hold_poses_is_refused(prior, poses, out):
    with pytest.raises(nrmf_jax.InputError, match="read-only or not of floats"):
        nrmf_jax.project_array(prior, poses[:2], out=out)


@pytest.mark.parametrize(("given", "result"), [("float16", "float32"), ("float32", "float32"), ("float64", "float64")])
def test_results_are_at_least_float32_and_no_wider_than_the_input(prior, given, result):
    pose, rates = jax.ShapeDtypeStruct((128, 21, 4), given), np.zeros((128, 2, 21, 3), np.int32)
    functions = (
        lambda pose: nrmf_jax.project_pose(prior, pose, bfloat16=True).pose,
        lambda pose: nrmf_jax.integrate(prior, pose, rates[:, 0], rates, fps=np.float64(30)).pose,
        lambda pose: nrmf_jax.vary_pose(prior, jax.random.key(0), pose),
    )
    with jax.enable_x64():
        assert [jax.eval_shape(function, pose).dtype for function in functions] == [result] * 3


@pytest.mark.parametrize("times", [0, 1, 5, 13, 70])
def test_repeat_counts_and_stops(times):
    assert repeat(lambda x: x + 1, 0, times=times, while_=lambda x: x < 66) == min(times, 66)


@pytest.mark.slow
def test_the_memory_of_a_gradient_hardly_grows_with_the_steps(prior, poses):
    def memory(steps):
        gradient = jax.jit(jax.grad(lambda q: nrmf_jax.project_pose(prior, q, steps=steps).pose.sum()))
        return gradient.lower(poses[:1000]).compile().memory_analysis().temp_size_in_bytes

    assert memory(64) < 1.25 * memory(8)


@pytest.mark.slow
def test_every_product_in_a_fit_asks_for_full_precision():
    """Otherwise a TPU rounds to bfloat16. Only the initialiser, which this prior lacks, may do so."""
    small = init_prior(PriorConfig(fields=(FieldConfig(hidden=(4,)),) * 3), CHAIN)
    fit = jax.jit(lambda joints: nrmf_jax.fit_joints(small, joints).motion.joints())
    products = [line for line in fit.lower(np.ones((5, 4, 3))).as_text().splitlines() if "dot_general" in line]
    assert len(products) > 20
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
@pytest.mark.parametrize("command", [["sharded_script.py"], ["-m", "pytest", "-q", "mesh_script.py"]], ids=str)
def test_eight_devices_give_what_one_does(command):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "8", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, *command], env=environment, cwd=Path(__file__).parent, check=True)
