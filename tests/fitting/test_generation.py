import dataclasses

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from synthetic import CHAIN, joints_of, swing, walk

import nrmf_jax
from nrmf_jax import InputError, Motion, metrics
from nrmf_jax.body import quaternions as quat
from nrmf_jax.cli import main
from nrmf_jax.fitting.curves import bridge
from nrmf_jax.prior.dynamics import Frames, displace, displacements
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.model import PriorConfig, init_prior
from nrmf_jax.rigs import editing

KEY = jax.random.key(0)
FRAMES = 90  # the demo's, so that its programs are reused


@pytest.mark.slow
def test_the_demo_repairs_what_it_damaged(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    assert "made this motion itself" in capsys.readouterr().out
    truth, repaired = (np.load(tmp_path / f"{name}.npz")["joints"] for name in ("original", "repaired"))
    damaged = np.load(tmp_path / "damaged.npy")
    seen = np.isfinite(damaged).all(-1)
    assert metrics.mpjpe(repaired, truth, where=seen) < 0.5 * metrics.mpjpe(damaged, truth, where=seen)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG") and (tmp_path / "demo.html").exists()


def test_samples_move_on_the_floor_and_the_command_repeats_them(prior, tmp_path):
    samples = jax.device_get(nrmf_jax.sample_motion(prior, KEY, seconds=3, count=3))
    motion, contacts = samples.motion, samples.contacts
    assert motion.rotations.shape == (3, FRAMES, 22, 4) and contacts.any(-1).mean() > 0.6
    joints = np.stack(
        [
            joints_of(Motion(motion.skeleton, *clip, 30.0))
            for clip in zip(motion.rotations, motion.translation, strict=True)
        ]
    )
    assert 0.1 < 30 * np.linalg.norm(np.diff(joints, axis=1), axis=-1).mean() < 3
    assert joints[..., 1].min() > -0.03 and metrics.foot_skate(joints, fps=30) < 0.25
    assert metrics.mpjpe(joints[0], joints[1]) > 0.05

    assert main(["sample", "--count", "2", "--seconds", "3", "-o", str(tmp_path)]) == 0
    stored = np.load(tmp_path / "sample_001.npz")
    np.testing.assert_allclose(stored["joints"], joints[1], atol=1e-4)
    np.testing.assert_array_equal(stored["contacts"], contacts[1])


@pytest.mark.slow
def test_long_samples_do_not_settle_into_stillness(prior):
    motion = jax.device_get(nrmf_jax.sample_motion(prior, KEY, seconds=40, count=4, refine=False).motion)
    for clip in zip(motion.rotations, motion.translation, strict=True):
        joints = joints_of(Motion(motion.skeleton, *clip, 30.0))[600:]
        assert 0.25 < 30 * np.linalg.norm(np.diff(joints, axis=0), axis=-1).mean() < 2.5


def test_a_continuation_keeps_the_place_pace_and_floor_of_its_start(prior):
    start = walk(20)
    start.translation[:] += (5, 2, 0)
    motion = jax.device_get(nrmf_jax.sample_motion(prior, KEY, seconds=3, start=start).motion)
    joints = joints_of(motion)
    np.testing.assert_allclose(joints[0], joints_of(start)[-1], atol=1e-5)
    assert 0.1 < joints[6, 0, 2] - joints[0, 0, 2] < 0.4
    assert np.median(joints[..., 1].min(1)) == pytest.approx(2, abs=0.08)


def test_displacements_are_invertible_and_blind_to_heading():
    motion, turn = walk(6), quat.exp(np.array([0, 3.0, 0]))
    motion.rotations[:, 0] = quat.exp(np.outer(range(6), [0.05, 0.2, -0.03]))
    turned = motion.rotations.copy()
    turned[:, 0] = -quat.multiply(turn, turned[:, 0])
    moves = jax.jit(displacements)(Frames(turned, np.float32(quat.rotate(turn, motion.translation))))
    rotations, translation = jax.device_get(jax.jit(displace)(motion.rotations[1], motion.translation[1], moves))
    np.testing.assert_allclose(quat.relative(rotations, motion.rotations), 0, atol=1e-5)
    np.testing.assert_allclose(translation, motion.translation, atol=1e-5)


def test_a_bridge_of_endless_reach_is_the_natural_cubic_spline():
    rng = np.random.default_rng(0)
    values, known = rng.normal(size=(40, 4, 2)), rng.random((40, 4)) < 0.2
    known[[0, -1]], known[:, 2], known[:, 3] = True, np.arange(40) == 7, False
    curve = np.asarray(jax.jit(bridge)(np.where(known[..., None], values, np.nan), known, 1e9))
    for joint, keys in enumerate(known.T[:2]):
        expected = CubicSpline(np.flatnonzero(keys), values[keys, joint], bc_type="natural")(range(40))
        np.testing.assert_allclose(curve[:, joint], expected, atol=1e-4)
    np.testing.assert_allclose(curve[:, 2:], np.broadcast_to([values[7, 2], [0, 0]], (40, 2, 2)), atol=1e-6)


def test_a_gap_is_filled_better_than_by_straight_lines_and_keys_are_exact(prior):
    truth, known = walk(FRAMES), np.abs(np.arange(FRAMES) - 44.5) > 15
    holed = dataclasses.replace(truth, rotations=np.where(known[:, None, None], truth.rotations, np.nan))
    result = jax.device_get(nrmf_jax.inbetween(prior, holed, known=known))
    np.testing.assert_array_equal(result.rotations[known], truth.rotations[known])
    np.testing.assert_array_equal(result.translation[known], truth.translation[known])
    straight = dataclasses.replace(truth, rotations=quat.fill(holed.rotations))
    ours, lines = (metrics.mpjpe(joints_of(each), joints_of(truth), align="root") for each in (result, straight))
    assert ours < lines


def test_the_command_replaces_only_the_masked_part_of_the_gap(tmp_path):
    truth, source, target = walk(FRAMES), tmp_path / "walk.npz", tmp_path / "out.npz"
    nrmf_jax.write_take(source, truth)
    assert main(["inbetween", str(source), "-o", str(target), "--gap", "20-59", "--mask", "left_leg"]) == 0
    changed = (
        np.linalg.norm(quat.relative(truth.rotations, nrmf_jax.read_take(target).motion.rotations), axis=-1) > 1e-5
    )
    assert list(np.flatnonzero(changed.any(0))) == [1, 4, 7, 10]
    assert list(np.flatnonzero(changed.any(1))) == list(range(20, 60))


def test_an_aligned_take_follows_on_from_the_first():
    whole, turn = walk(60), quat.exp(np.array([0, 2.0, 0]))
    first = Motion(whole.skeleton, whole.rotations[:20], whole.translation[:20], 30.0)
    second = Motion(whole.skeleton, whole.rotations[40:].copy(), quat.rotate(turn, whole.translation[40:]), 30.0)
    second.rotations[:, 0] = quat.multiply(turn, second.rotations[:, 0])
    joined = editing.join(first, second, 0.7, align=True)
    assert np.isnan(joined.rotations[20:40]).all()
    np.testing.assert_allclose(joined.translation[40:], whole.translation[40:], atol=1e-4)
    assert list(np.flatnonzero(np.isfinite(editing.spread(first, 1.9).translation[:, 0]))) == list(range(0, 58, 3))


@pytest.mark.slow
def test_another_skeleton_needs_no_initialiser_dynamics_or_contacts():
    prior = jax.jit(lambda: init_prior(PriorConfig(fields=(FieldConfig(hidden=(8,)),) * 3), CHAIN))()
    sample = nrmf_jax.sample_motion(prior, KEY, seconds=1)
    motion, contacts = sample.motion, sample.contacts
    assert np.isfinite(motion.rotations).all() and np.isfinite(motion.translation).all() and contacts.shape == (30, 0)
    truth, known = dataclasses.replace(swing(59), fps=60.0), np.arange(59) % 3 == 1
    result = jax.device_get(nrmf_jax.inbetween(prior, truth, known=known))
    np.testing.assert_array_equal(result.rotations[known], truth.rotations[known])
    assert metrics.mpjpe(joints_of(result), joints_of(truth)) < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "nothing is missing"),
        (["--gap", "0-last"], "no rotation is known"),
        (["--keep", "3-99"], "from 0 to 9"),
        (["--mask", "tail"], "no part 'tail'"),
        (["--seconds", "0.1"], "room between"),
        (["--every", "0"], "positive"),
    ],
)
def test_bad_requests_name_their_cause_and_write_nothing(options, cause, tmp_path, capsys):
    nrmf_jax.write_take(tmp_path / "walk.npz", walk(10))
    assert main(["inbetween", str(tmp_path / "walk.npz"), "-o", str(tmp_path / "out.npz"), *options]) == 1
    assert cause in capsys.readouterr().err and not (tmp_path / "out.npz").exists()


def test_bad_starts_are_refused(prior):
    with pytest.raises(InputError, match="prior's joints"):
        nrmf_jax.sample_motion(prior, KEY, start=swing())
    with pytest.raises(InputError, match="missing"):
        nrmf_jax.sample_motion(prior, KEY, start=dataclasses.replace(walk(3), translation=np.full((3, 3), np.nan)))
