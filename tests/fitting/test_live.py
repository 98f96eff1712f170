"""The live tracker, against motion that is made from formulas."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from synthetic import joints_of, squats, walk

import nrmf_jax
from nrmf_jax import InputError
from nrmf_jax.body import human
from nrmf_jax.fitting.live.history import Spans

DELAY = 3
TRUTH = np.float32(joints_of(walk(60)))
NOISY = TRUTH + np.random.default_rng(0).normal(0, 0.03, TRUTH.shape).astype(np.float32)
NOBODY = np.full((22, 3), np.nan)


@pytest.fixture(scope="module")
def tracker(prior):
    return nrmf_jax.live(prior, fps=30, floor=0.0, delay=DELAY)


def follow(tracker, frames, state=None, **options):
    """The joints that each update returned, and each state."""
    state, joints, states = state or tracker.init(), [], []
    for frame in frames:
        state, motion = tracker.update(state, *(frame if isinstance(frame, tuple) else [frame]), **options)
        joints.append(joints_of(motion)[0])
        states.append(state)
    return np.array(joints), states


def error(joints, truth):
    return np.linalg.norm(joints - truth, axis=-1).mean()


def test_exact_joints_come_back_after_the_delay(tracker):
    joints, states = follow(tracker, TRUTH[:30])
    assert error(joints[10 + DELAY :], TRUTH[10 : 30 - DELAY]) < 0.002
    assert [bool(state.tracking) for state in states] == [False] * DELAY + [True] * (30 - DELAY)
    assert jax.tree.map(jax.typeof, states[-1]) == jax.tree.map(jax.typeof, tracker.init())


def test_noise_and_gaps_are_mended_on_steady_bones(tracker):
    seen = NOISY.copy()
    seen[30:42, 20] = np.nan
    joints, states = follow(tracker, seen)
    found, truth = joints[15 + DELAY :], TRUTH[15:-DELAY]
    assert error(found, truth) < 0.5 * error(NOISY, TRUTH)
    assert 900 * error(np.diff(found, 2, axis=0), np.diff(truth, 2, axis=0)) < 5
    lengths = np.linalg.norm(joints[40:, 1:] - joints[40:, human.PARENTS[1:]], axis=-1)
    assert lengths.std(0).mean() < 0.0015
    assert [frame - DELAY for frame, state in enumerate(states) if state.tracking and not state.observed[20]] == [
        *range(30, 42)
    ]


def test_planted_feet_stay_still_under_noise(tracker):
    truth = joints_of(squats(2.0))
    toes = follow(tracker, truth + NOISY - TRUTH)[0][30:, human.TOES]
    assert 30 * np.linalg.norm(np.diff(toes, axis=0), axis=-1).mean() < 0.08  # m/s; the input's is 2


def test_the_pose_is_held_while_nobody_is_seen_and_someone_else_is_then_found(tracker):
    state = follow(tracker, TRUTH[:20])[1][-1]
    held, states = follow(tracker, [NOBODY] * 22, state)
    assert not states[-1].tracking and not states[-1].observed.any() and np.array_equal(held[-1], held[-2])
    other = 0.85 * TRUTH[:30] * [-1, 1, -1] + [4, 0, 2]
    joints, states = follow(tracker, other, states[-1])
    assert states[DELAY].tracking and error(joints[DELAY:], other[:-DELAY]) < 0.02
    assert error(joints[-5:], other[-5 - DELAY : -DELAY]) < 0.003


@pytest.mark.parametrize("fault", ["jump", "huge", "infinite"])
def test_it_recovers_from_a_fault_in_the_input(tracker, fault):
    truth = TRUTH + (fault == "jump") * (np.arange(60) >= 15)[:, None, None] * [3, 0, 0]
    seen = truth.copy()
    seen[15] += {"jump": 0, "huge": 1e30, "infinite": np.inf}[fault]
    joints, states = follow(tracker, seen[:45])
    assert np.isfinite(joints).all() and states[-1].tracking
    assert error(joints[30 + DELAY :], truth[30 : 45 - DELAY]) < 0.005


def test_skipped_frames_keep_the_clock(tracker):
    joints = follow(tracker, TRUTH[::2], skipped=1)[0]
    assert error(joints[10:], TRUTH[20 - DELAY : -DELAY : 2]) < 0.006


def test_an_observation_of_joints_is_the_same_as_their_array(tracker):
    wrapped = [nrmf_jax.Joints(frame[None]) for frame in NOISY[:6]]
    np.testing.assert_array_equal(follow(tracker, wrapped)[0], follow(tracker, NOISY[:6])[0])


@pytest.mark.slow
def test_it_runs_under_scan_for_many_people(tracker):
    clips = np.stack([NOISY[:16], TRUTH[:16]])
    clips[1, :5] = np.nan
    motions = jax.jit(jax.vmap(lambda clip: jax.lax.scan(tracker.update, tracker.init(), clip)[1]))(clips)
    for clip, joints in zip(clips, motions.joints(), strict=True):
        np.testing.assert_allclose(joints[:, 0], follow(tracker, clip)[0], atol=1e-3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Tag(nrmf_jax.Observation):
    """The left wrist, by a sensor that is off by an unknown constant."""

    per_frame = ("place",)
    place: jax.Array

    def unknowns(self):
        return jnp.zeros(3)

    def residuals(self, body, unknowns):
        return (body.joints[:, 20] + unknowns[None] - self.place)[:, None] / 0.005


@pytest.mark.slow
def test_other_kinds_of_evidence_at_a_high_rate(prior):
    fps, delay = 90, 6
    motion = walk(round(1.6 * fps), fps)
    truth, frames = joints_of(motion), []
    for rotations, root, wrist in zip(motion.rotations, motion.translation, truth[:, 20], strict=True):
        exact = nrmf_jax.Rotations(rotations[None], 0.01, root[None], 0.003)
        frames.append((exact, Tag(wrist[None] + [0, 0.05, 0])))
    joints, states = follow(nrmf_jax.live(prior, fps=fps, floor=0.0, delay=delay, body=motion.skeleton), frames)
    assert states[-1].tracking and error(joints[fps:], truth[fps - delay : -delay]) < 0.02


@pytest.mark.parametrize("fps", [5, 15, 21, 24, 30, 42, 43, 60, 90, 240])
def test_the_initialiser_sees_about_its_own_rate(fps):
    spans = Spans.plan(fps, int(fps), 30.0)
    assert 21 <= fps * spans.spacing / spans.stride <= 42.5 and spans.solved <= spans.kept


@pytest.mark.parametrize(
    "options", [{"fps": 0}, {"fps": np.nan}, {"delay": -1}, {"delay": 1.5}, {"delay": 31}, {"floor": "estimate"}]
)
def test_a_wrong_option_is_refused(prior, options):
    with pytest.raises(InputError, match=f"`{next(iter(options))}`"):
        nrmf_jax.live(prior, **options)


def test_a_wrong_frame_is_refused(tracker):
    state = tracker.init()
    for frame in (TRUTH[0, :17], TRUTH[:2], TRUTH[0].ravel()):
        with pytest.raises(InputError, match="shape"):
            tracker.update(state, frame)
    with pytest.raises(InputError, match="`skipped`"):
        tracker.update(state, TRUTH[0], skipped=-1)
    with pytest.raises(InputError, match="state"):
        tracker.update(TRUTH[0], state)
