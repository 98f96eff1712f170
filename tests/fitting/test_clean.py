import dataclasses

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from synthetic import squats

from nrmf_jax import InputError, Motion, Skeleton, clean_motion
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.fitting.cleaning import jitter
from nrmf_jax.fitting.cleaning.steady import steady
from nrmf_jax.fitting.observation import Posed
from nrmf_jax.fitting.sources.rotations import Rotations
from nrmf_jax.fitting.windows import trim
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.model import PriorConfig, init_prior
from nrmf_jax.rigs.rig import joint_positions

ANKLES = human.indices("ankle")
LIMBS = human.indices("knee", "ankle", "elbow", "wrist")


def findings(prior, motion):
    return trim(steady(dataclasses.replace(prior, skeleton=motion.skeleton), motion, 1.0), motion.frames)


def filtered(prior, motion):
    """The filters alone, without the solver."""
    found = findings(prior, motion)
    return dataclasses.replace(motion, rotations=found.rotations, translation=found.translation)


def kick_and_jab(fps):
    """A leg is chambered and snaps straight for an instant, and later an arm does the same."""
    motion = squats(3, fps)
    time = np.arange(motion.frames) / fps

    def pulse(moment, seconds):
        return np.exp(-(((time - moment) / seconds) ** 2))

    turns = np.zeros((motion.frames, 22, 3))
    turns[:, 2, 0] = -80 * pulse(1, 0.25)
    turns[:, 5, 0] = 100 * pulse(1, 0.3) - 115 * pulse(1, 0.06)
    turns[:, 19, 1] = 80 * pulse(2, 0.4) - 90 * pulse(2, 0.05)
    turns[:, 17, 1] = 70 * pulse(2, 0.08)
    return turned(motion, turns)


def turned(motion, degrees):
    return dataclasses.replace(motion, rotations=quat.retract(motion.rotations, np.radians(degrees)))


def shaken(motion, level=5.0):
    return turned(motion, np.random.default_rng(0).normal(0, level, (*motion.rotations.shape[:2], 3)))


def with_rotation(motion, frames, joints, value):
    rotations = motion.rotations.copy()
    rotations[frames, joints] = value
    return dataclasses.replace(motion, rotations=rotations)


def millimetres(a, b):
    return 1000 * np.linalg.norm(joint_positions(a) - joint_positions(b), axis=-1)


def test_observed_rotations_give_chords_of_either_sign_and_nothing_where_missing():
    a, b = Rotation.random(6, 0), Rotation.random(6, 1)
    seen, actual = (r.as_quat(scalar_first=True).reshape(2, 3, 4) for r in (a, b))
    seen[0, 1], seen[1] = np.nan, -seen[1]
    spread = np.array([[0.5, 0.5, np.inf], [0.5] * 3])
    observation = Rotations(seen, spread, np.array([[0, 3.0, 4], [np.nan] * 3]), np.ones(2))
    body = Posed(np.zeros((2, 3, 3)), actual, actual, np.zeros((3, 3)))
    sizes = np.linalg.norm(jax.jit(Rotations.residuals)(observation, body, ()), axis=-1)
    chords = 4 * np.sin((a.inv() * b).magnitude() / 2).reshape(2, 3) * [[1, 0, 0], [1, 1, 1]]
    np.testing.assert_allclose(sizes, np.column_stack([chords, [5, 0]]), atol=1e-5)


@pytest.mark.parametrize("fps", [30, 120])
@pytest.mark.parametrize("level", [0.5, 5])
def test_noise_is_measured(prior, level, fps):
    noise = findings(prior, shaken(squats(fps=fps), level)).noise[:, :-1]
    assert np.degrees(np.median(noise)) == pytest.approx(level, rel=0.2)


def test_a_rough_stretch_is_filtered_and_the_rest_kept(prior):
    truth = squats(20)
    noise = np.zeros((600, 22, 3))
    noise[240:360] = np.random.default_rng(0).normal(0, 5, (120, 22, 3))
    errors = millimetres(filtered(prior, turned(truth, noise)), truth)
    assert errors[240:360].mean() < 0.4 * millimetres(turned(truth, noise), truth)[240:360].mean()
    assert errors[:180].max() < 1


def test_jitter_that_was_interpolated_to_a_higher_rate_goes(prior):
    truth, noise = squats(fps=120), np.random.default_rng(0).normal(0, 5, (360, 22, 3))
    noise[np.arange(360) % 4 > 0] = np.nan
    given = turned(truth, quat.fill_vectors(noise.reshape(360, -1), np.zeros(66)).reshape(360, 22, 3))
    assert millimetres(filtered(prior, given), truth).mean() < 0.5 * millimetres(given, truth).mean()


@pytest.mark.parametrize(("length", "degrees"), [(1, 30), (2, 60), (1, 180), (8, 90)])
def test_pops_are_found_and_bridged(prior, length, degrees):
    truth, pop = squats(), np.zeros((90, 22, 3))
    pop[40 : 40 + length, 16, 1] = degrees
    np.testing.assert_array_equal(findings(prior, turned(truth, pop)).pops[:, :-1], pop.any(-1))
    assert millimetres(filtered(prior, turned(truth, pop)), truth).max() < 15


@pytest.mark.parametrize("frame", [0, 530, 560, 600, 1089])
def test_a_long_pop_is_found_wherever_the_windows_meet(prior, frame):
    truth, pop = squats(1090 / 120, 120), np.zeros((1090, 22, 3))
    pop[frame : frame + (35 if frame else 1), 16, 1] = 90
    assert millimetres(filtered(prior, turned(truth, pop)), truth).max() < 25


@pytest.mark.parametrize("fps", [12, 24, 30, 60, 120])
def test_fast_movement_is_kept_and_a_pop_beside_it_goes(prior, fps):
    truth = kick_and_jab(fps)
    assert millimetres(filtered(prior, truth), truth).max() < 10
    pop = np.zeros((truth.frames, 22, 3))
    pop[fps, 16, 1] = 90
    assert millimetres(filtered(prior, turned(truth, pop)), truth).max() < 25


@pytest.mark.parametrize("frames", [slice(40, 42), slice(30, 60)], ids=["briefly", "for a second"])
def test_a_twisted_thigh_that_the_knee_makes_up_for_moves_no_joint(prior, frames):
    truth = squats()
    half_turn = np.r_[0, quat.unit(human.SKELETON.offsets[4])]
    given = with_rotation(truth, frames, 1, quat.multiply(truth.rotations[frames, 1], half_turn))
    given = with_rotation(given, frames, 4, quat.multiply(half_turn, truth.rotations[frames, 4]))
    assert millimetres(given, truth).max() < 0.01
    assert millimetres(filtered(prior, given), truth).max() < 30


def test_a_deep_bend_past_a_limit_is_kept_but_not_a_knee_that_eases_backwards(prior):
    ease = np.exp(-(((np.arange(90) - 45) / 10) ** 2))
    turns = np.zeros((90, 22, 3))
    turns[:, 3, 0], turns[:, 4, 0] = 100 * ease, -100 * ease
    impossible = findings(prior, turned(squats(), turns)).impossible
    assert np.flatnonzero(impossible.any(0)).tolist() == [4] and impossible[40:50, 4].all()


def test_a_gap_in_the_path_that_outlasts_a_window_is_bridged(prior):
    truth = squats(60)
    path = np.array([50, 1, 0]) + np.outer(np.arange(truth.frames) / 100, [0, 0, 1])
    given = dataclasses.replace(truth, translation=path.copy())
    given.translation[200:1600] = np.nan
    np.testing.assert_allclose(filtered(prior, given).translation, path, atol=0.01)


def test_signs_do_not_matter(prior):
    given = shaken(squats())
    signs = np.random.default_rng(1).choice([-1, 1], (90, 22, 1))
    flipped = dataclasses.replace(given, rotations=given.rotations * signs)
    assert millimetres(filtered(prior, given), filtered(prior, flipped)).max() < 0.01


def test_the_bands_add_up_to_the_track():
    tracks = np.random.default_rng(0).normal(size=(53, 2, 4))
    total = jax.jit(jitter.weigh_bands)(tracks, np.ones_like(tracks), 53, 30.0)[0].sum(0)
    np.testing.assert_allclose(total.T, tracks - tracks.mean(0), atol=1e-5)


def test_a_high_side_kick_is_not_impossible(prior):
    kick = with_rotation(squats(), slice(30, 45), 2, quat.exp(np.radians([-90, -30, -85])))
    assert not findings(prior, kick).impossible.any()


@pytest.mark.parametrize("fps", [12, 100])
def test_noise_goes_and_a_clean_take_stays_at_any_rate(prior, fps):
    truth = squats(4, fps)
    cleaned = clean_motion(prior, shaken(truth)).motion
    assert (cleaned.frames, cleaned.fps) == (truth.frames, fps)
    assert millimetres(cleaned, truth).mean() < 0.4 * millimetres(shaken(truth), truth).mean()
    assert millimetres(clean_motion(prior, truth).motion, truth).max() < 10


@pytest.mark.parametrize("fps", [24, 30])
def test_the_solver_keeps_fast_movement_too(prior, fps):
    truth = kick_and_jab(fps)
    assert millimetres(clean_motion(prior, truth).motion, truth)[:, LIMBS].max() < 30


def test_one_quick_slide_in_a_take_without_skate_is_kept(prior):
    truth = squats()
    slide = np.outer(0.1 * np.tanh((np.arange(90) - 45) / 6), [1, 0, 0])
    given = dataclasses.replace(truth, translation=truth.translation + slide)
    assert millimetres(clean_motion(prior, given).motion, given).max() < 30


def test_detail_above_the_priors_rate_survives(prior):
    tremor = np.zeros((360, 22, 3))
    tremor[150:190, 20, 2] = 3 * np.sin(np.arange(40) * 2 * np.pi * 20 / 120) * np.hanning(40)
    truth = turned(squats(fps=120), tremor)
    lost = quat.relative(truth.rotations, clean_motion(prior, truth).motion.rotations)[:, 20, 2]
    assert np.degrees(np.ptp(lost[150:190])) < 0.1 * np.ptp(tremor)


def test_a_backward_knee_is_repaired(prior):
    truth = squats()
    cleaned = clean_motion(prior, with_rotation(truth, slice(30, 50), 4, quat.exp(np.radians([-50, 0, 0]))))
    assert cleaned.impossible[30:50, 4].all() and cleaned.impossible.any(0).sum() == 1
    assert millimetres(cleaned.motion, truth).max() < 60


def test_gaps_are_filled(prior):
    truth = squats()
    given = with_rotation(with_rotation(truth, slice(None), 20, np.nan), slice(40, 52), slice(None), np.nan)
    given = dataclasses.replace(
        given, translation=np.where(np.isnan(given.rotations[:, 0, :3]), np.nan, truth.translation)
    )
    cleaned = clean_motion(prior, given)
    np.testing.assert_array_equal(cleaned.missing, np.isnan(given.rotations[..., 0]))
    assert np.isfinite(cleaned.motion.rotations).all() and millimetres(cleaned.motion, truth)[40:52].mean() < 40
    kept = clean_motion(prior, given, strength=0).motion
    assert millimetres(kept, truth)[~cleaned.missing[:, 0]].max() < 0.01


@pytest.mark.slow
def test_skate_goes_at_any_height_and_across_windows_without_seams(prior):
    truth = squats(7)
    slide = np.outer(0.04 * np.sin(np.arange(210) / 7), [1, 0, 1]) + np.array([0, 2, 0])
    given = dataclasses.replace(truth, translation=truth.translation + slide)
    before, after = (joint_positions(motion) for motion in (given, clean_motion(prior, given).motion))
    assert np.abs(np.diff(after[:, ANKLES], axis=0)).mean() < 0.25 * np.abs(np.diff(before[:, ANKLES], axis=0)).mean()
    assert np.abs(np.diff(after - before, 2, axis=0))[5:-5].max() < 0.002
    assert np.abs(after - before)[..., 1].mean() < 0.005


def test_gliding_is_left_alone(prior):
    truth = squats()
    given = dataclasses.replace(truth, translation=truth.translation + np.outer(np.arange(90) / 30, [0, 0, 2]))
    assert millimetres(clean_motion(prior, given).motion, given).max() < 10


def test_an_added_rest_pose_is_kept_and_does_not_spread(prior):
    given = with_rotation(squats(), 0, slice(None), quat.IDENTITY)
    moved = millimetres(clean_motion(prior, given).motion, given)
    assert moved[0].max() < 0.01 and moved.max() < 10


@pytest.mark.parametrize(("frames", "fps"), [(1, 30), (2, 10), (3, 120), (8, 120)])
def test_the_shortest_takes(prior, frames, fps):
    given = squats(frames / fps, fps)
    assert millimetres(clean_motion(prior, given).motion, given).max() < 15


@pytest.mark.slow
def test_a_skeleton_that_is_not_human():
    tail = Skeleton(("a", "b", "c"), (-1, 0, 1), np.float32([[0, 0, 0], [0, 0, 0.3], [0, 0, 0.3]]))
    prior = init_prior(PriorConfig(fields=(FieldConfig(hidden=(8,)),) * 3), tail)
    turns = 0.4 * np.sin(np.arange(120)[:, None, None] / 10 + np.arange(9).reshape(3, 3))
    truth = Motion(tail, quat.exp(turns), np.zeros((120, 3)), 30.0)
    cleaned = clean_motion(prior, with_rotation(shaken(truth), slice(50, 54), 1, np.nan))
    assert millimetres(cleaned.motion, truth).mean() < 0.5 * millimetres(shaken(truth), truth).mean()
    with pytest.raises(InputError, match="tree"):
        clean_motion(prior, squats())


def test_bad_input_is_named(prior):
    with pytest.raises(InputError, match="strength"):
        clean_motion(prior, squats(), strength=np.nan)
    with pytest.raises(InputError, match="every rotation is missing"):
        clean_motion(prior, with_rotation(squats(), slice(None), slice(None), 0))
    with pytest.raises(InputError, match="shape"):
        clean_motion(prior, dataclasses.replace(squats(), translation=np.zeros((3, 3))))
