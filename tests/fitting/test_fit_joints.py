import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from synthetic import joints_of, quaternions, walk

from nrmf_jax import InputError, fit_joint_clips, fit_joints, geometry, metrics
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics

pytestmark = pytest.mark.usefixtures("strict")
TRUTH = np.float32(joints_of(walk()))
NOISE = np.float32(np.random.default_rng(0).normal(size=(480, 22, 3)))


def fitted(prior, joints, **options):
    result = fit_joints(prior, np.float32(joints), **options)
    assert result.converged
    assert result.motion.fps == options.get("fps", 30)
    return joints_of(result.motion)


@pytest.mark.slow
def test_exact_joints_of_odd_proportions_come_back(prior):
    motion = walk()
    skeleton = human.SKELETON.with_offsets(0.85 * human.SKELETON.offsets + 0.015 * NOISE[0])
    truth = joints_of(type(motion)(skeleton, motion.rotations, motion.translation, 30.0))
    assert metrics.mpjpe(fitted(prior, truth), truth) < 0.001


def test_noise_is_removed_far_better_than_by_any_gaussian_filter(prior):
    seen = TRUTH + 0.04 * NOISE[:90]
    best = min(metrics.mpjpe(gaussian_filter1d(seen, width, 0, mode="nearest"), TRUTH) for width in (1, 1.5, 2, 3))
    assert metrics.mpjpe(fitted(prior, seen), TRUTH) < 0.65 * best


def test_wild_points_are_rejected_unflagged(prior):
    wild = NOISE[90:180, :, :1] > 1.8
    assert metrics.mpjpe(fitted(prior, TRUTH + wild * 0.4 * NOISE[:90]), TRUTH, where=wild[..., 0]) < 0.015


def test_confidence_says_whom_to_believe(prior):
    confidence = np.where(NOISE[90:180, :, 0] > 0, 1, 0.02)
    seen = TRUTH + 0.008 * NOISE[:90] / np.sqrt(confidence)[..., None]
    told, untold = fitted(prior, seen, confidence=confidence), fitted(prior, seen)
    assert metrics.mpjpe(told, TRUTH) < 0.8 * metrics.mpjpe(untold, TRUTH)


def test_hidden_legs_step_on_the_floor(prior):
    seen = TRUTH.copy()
    seen[:, human.LEGS] = np.nan
    joints = fitted(prior, seen, floor=0.0)
    stride = np.diff(joints[:, human.TOES, 2])
    assert stride.min() < -0.3 and stride.max() > 0.3
    assert metrics.penetration(joints)["below"] < 0.05


def test_the_floor_can_be_switched_off_for_stairs(prior):
    down = TRUTH - np.linspace(0, 1.2, 90)[:, None, None] * [0, 1, 0]
    assert metrics.mpjpe(fitted(prior, down + 0.02 * NOISE[:90], floor=None), down) < 0.015


def test_the_fit_does_not_depend_on_heading_or_position(prior):
    seen, turn, shift = TRUTH + 0.03 * NOISE[:90], Rotation.from_rotvec([0, 2.2, 0]).as_matrix(), [40, 3, -70]
    seen[20:45, human.indices("hip", "wrist")] = np.nan
    assert metrics.mpjpe(fitted(prior, seen @ turn + shift), fitted(prior, seen) @ turn + shift) < 3e-4


@pytest.mark.parametrize("fps", [10, 24, 50, 240])
def test_any_frame_rate_works(prior, fps):
    truth = joints_of(walk(2 * fps, fps))
    assert metrics.mpjpe(fitted(prior, truth + 0.02 * NOISE[: 2 * fps], fps=fps), truth) < 0.016


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_the_shortest_clips_work(prior, frames):
    assert metrics.mpjpe(fitted(prior, TRUTH[:frames]), TRUTH[:frames]) < 0.015


@pytest.mark.slow
def test_a_long_clip_has_no_seam_and_survives_a_blackout(prior):
    truth = joints_of(walk(480))
    seen = truth + 0.02 * NOISE
    seen[400:] = np.nan
    joints = joints_of(fit_joints(prior, np.float32(seen)).motion)
    assert np.isfinite(joints).all()
    roughness = np.linalg.norm(np.diff(joints - truth, 2, axis=0), axis=-1).mean(-1)
    assert roughness[220:260].max() < 1.5 * roughness[20:200].max()
    assert metrics.mpjpe(joints[:400], truth[:400]) < 0.012


@pytest.mark.parametrize(
    ("joints", "options", "message"),
    [
        (TRUTH[:, :17], {}, r"\(frames, 22, 3\)"),
        (TRUTH[:0], {}, "no frames"),
        (TRUTH * np.nan, {}, "every joint is missing"),
        (TRUTH, {"confidence": np.zeros(22)}, "every joint is missing"),
        (TRUTH, {"confidence": np.ones(90)}, "confidence has shape"),
        (1000 * TRUTH, {}, "may be mm"),
        (TRUTH, {"confidence": np.full(22, np.inf)}, "infinite"),
        (TRUTH, {"steps": -1}, "steps"),
        (TRUTH, {"floor": np.inf}, "floor"),
        (TRUTH, {"fps": 0}, "frame rate"),
        (TRUTH, {"noise": -1.0}, "noise"),
        (TRUTH, {"floor": "auto"}, "floor"),
    ],
)
def test_bad_input_is_explained(prior, joints, options, message):
    with pytest.raises(InputError, match=message):
        fit_joints(prior, joints, **options)


def test_a_new_length_compiles_nothing(prior, caplog):
    fit_joints(prior, TRUTH)
    with jax.log_compiles():
        fit_joints(prior, TRUTH[:77])
        assert not caplog.text
        jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text


@pytest.mark.slow
def test_the_callers_precision_does_not_reach_the_fit(prior):
    seen = np.float16(TRUTH + 0.02 * NOISE[:90])
    expected = fit_joints(prior, np.float32(seen)).motion.rotations
    with jax.enable_x64():
        for joints in (seen, jax.numpy.asarray(seen, float)):
            np.testing.assert_array_equal(fit_joints(prior, joints).motion.rotations, expected, strict=True)


@pytest.mark.slow
def test_clips_of_different_lengths_are_fitted_together_as_they_are_alone(prior):
    clips = [(TRUTH + 0.03 * NOISE[frames : frames + 90])[:frames] for frames in (90, 3, 2)]
    for clip, result in zip(clips, fit_joint_clips(prior, clips, batch=2), strict=True):
        assert metrics.mpjpe(joints_of(result.motion), joints_of(fit_joints(prior, clip).motion)) < 2e-4


@pytest.mark.slow
def test_the_manuals_own_observation_works_as_written(prior):
    manual = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text("utf-8")
    (example,) = (block for block in re.findall(r"```python\n(.*?)```", manual, re.S) if "WristSensors" in block)
    motion = walk()
    motion.rotations[:, 20:22] = quaternions([0.6, 0, 0.3])

    def wrists(motion):
        return forward_kinematics(motion.skeleton, motion.rotations, motion.translation)[1][:, 20:22]

    names = {"__name__": __name__, "prior": prior, "joints": TRUTH, "orientations": wrists(motion)}
    exec(example, names)
    for name in ("both", "refined"):
        before, after = (geometry.distance(wrists(names[each]), wrists(motion)).mean() for each in ("first", name))
        assert after < 0.1 < 0.4 < before
        assert metrics.mpjpe(joints_of(names[name]), TRUTH) < 0.015
