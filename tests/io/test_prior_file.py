import json
from pathlib import Path

import jax
import numpy as np
import pytest
import safetensors
import safetensors.numpy
from synthetic import joints_of, swing, walk

import nrmf_jax
from nrmf_jax import InputError, geometry, load_prior, pose_distance, state_distance, states
from nrmf_jax.io.prior_file import save_prior
from nrmf_jax.prior.dynamics import Frames

FIXTURE = Path(__file__).parents[1] / "fixtures" / "prior_v1.safetensors"


def test_a_version_1_prior_still_gives_the_distances_it_gave():
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    pose = swing(4).pose
    state = states(pose, 30.0)._replace(acceleration=geometry.acceleration(pose, 30.0))
    np.testing.assert_allclose(state_distance(load_prior(FIXTURE), state), expected, rtol=1e-4)


def imported_outputs(prior):
    """Of a field in the official layout, and of an initialiser."""
    motion = walk(8)
    seen = (
        np.float32(joints_of(motion))[None],
        np.ones((1, 8, 22)),
        np.full(1, 0.02),
        np.zeros(1),
        np.ones((1, 8), bool),
    )
    guess = prior.initialiser(*map(jax.numpy.asarray, seen))
    return {
        "pose": pose_distance(prior, motion.pose),
        "joints": guess.joints[0, 3],
        "contacts": guess.contact_logits[0, 3],
    }


def dynamics_outputs(prior):
    """Of a field in the papers' layout, and of dynamics. At temperature 0 the key has no effect."""
    motion, given = swing(2), (prior.statistics.mean_pose, jax.random.key(0))
    first = prior.dynamics.first(*given, 0.0)
    following = prior.dynamics.next(*given, Frames(motion.rotations, motion.translation), 0.0)
    return {"pose": pose_distance(prior, motion.pose), "first": first.rotations[0], "next": following.rotations[-1]}


@pytest.mark.parametrize(("name", "outputs"), [("imported", imported_outputs), ("dynamics", dynamics_outputs)])
def test_the_optional_parts_of_a_version_1_prior_still_give_what_they_gave(name, outputs):
    """Their weights are random."""
    file = FIXTURE.with_stem(f"prior_v1_{name}")
    found = jax.jit(outputs)(load_prior(file))
    for key, expected in json.loads(file.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, atol=2e-4, err_msg=key)


def denoiser_outputs(prior):
    """Of an initialiser that reads orientations alone, and of its denoiser."""
    motion = walk(8)
    orientations = nrmf_jax.forward_kinematics(motion.skeleton, motion.rotations, motion.translation)[1]
    seen = np.zeros((8, 22, 3)), np.zeros((8, 22)), 0.1, 0.0, np.ones(8, bool), orientations
    guess, condition = prior.initialiser.encode(*(jax.numpy.asarray(each)[None] for each in seen))
    varied = prior.initialiser.vary(guess, condition, orientations[None, ..., 1:], jax.numpy.ones(1))[0]
    return {"guess": guess.joints[0, 3], "varied": varied.joints[0, 3], "contacts": varied.contact_logits[0, 3]}


def test_the_denoiser_of_a_version_3_prior_still_gives_what_it_gave():
    """Its weights are random."""
    file = FIXTURE.with_stem("prior_v3")
    found = jax.jit(denoiser_outputs)(load_prior(file))
    for key, expected in json.loads(file.with_suffix(".json").read_text()).items():
        np.testing.assert_allclose(found[key], expected, atol=2e-4, err_msg=key)


def test_a_stored_import_of_pose_ndfs_main_branch_still_gives_what_torch_gave():
    file = FIXTURE.with_stem("prior_v2_pose_ndf_main")
    expected = json.loads(file.with_suffix(".json").read_text())
    np.testing.assert_allclose(pose_distance(load_prior(file), walk(4).pose), expected, atol=1e-5)


def test_the_shipped_prior_survives_saving_even_transposed_in_memory(prior, tmp_path):
    save_prior(jax.tree.map(lambda leaf: np.asarray(leaf, order="F"), prior), tmp_path / "copy.safetensors")
    jax.tree.map(np.testing.assert_array_equal, load_prior(tmp_path / "copy.safetensors"), prior)


def newer(data):
    with safetensors.safe_open(FIXTURE, "numpy") as file:
        header = json.loads(file.metadata()["nrmf-prior"]) | {"version": 99}
    return safetensors.numpy.save(safetensors.numpy.load(data), {"nrmf-prior": json.dumps(header)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: b"", "damaged or not a prior"),
        (lambda data: data[:-9], "damaged or not a prior"),
        (lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], "checksum"),
        (lambda data: safetensors.numpy.save({"weight": np.ones(3)}), "not a prior"),
        (newer, "upgrade nrmf-jax"),
    ],
)
def test_a_damaged_prior_is_refused_by_name(tmp_path, spoil, message):
    (tmp_path / "bad.safetensors").write_bytes(spoil(FIXTURE.read_bytes()))
    with pytest.raises(InputError, match=rf"bad\.safetensors: .*{message}"):
        load_prior(tmp_path / "bad.safetensors")
