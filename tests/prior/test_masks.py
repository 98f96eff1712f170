"""Clips of different lengths in one batch, and very short ones."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nrmf_jax
from nrmf_jax import InputError, motion_distance, motion_loss, project_motion
from nrmf_jax.prior.clips import flatten, resample

FRAMES = 16
VECTORS = np.float32(np.random.default_rng(0).normal(0, 0.05, (FRAMES, 23, 3)).cumsum(0))
SPANS = [slice(0, 16), slice(0, 9), slice(3, 12), slice(5, 7), slice(4, 5), slice(0, 0)]
MASK = np.array([np.isin(range(FRAMES), range(FRAMES)[span]) for span in SPANS])
PADDED = np.where(MASK[..., None, None], VECTORS, np.nan)


def motion(x, fps=30):
    return nrmf_jax.from_smpl(x[..., 0, :], x[..., 1:22, :], x[..., 22, :], fps=fps)


@pytest.mark.parametrize("fps", [15, 30, 100])
def test_the_field_is_shown_each_clip_as_if_it_were_alone(fps):
    @jax.jit
    def shown(x, mask):
        clips = resample(flatten(motion(x, fps), None, mask).clips, fps / 30, ragged=mask is not None)
        return clips.working, clips.lost.sum(1)

    together, lost = shown(PADDED, MASK)
    assert not together.valid[-1].any() and np.isfinite(together.rotations).all()
    for row in (2, 3):
        alone, own = shown(VECTORS[SPANS[row]], None)
        valid = together.valid[row]
        assert_allclose(together.rotations[row, valid], alone.rotations[0], atol=1e-5)
        assert_allclose(together.translation[row, valid], alone.translation[0], atol=1e-5)
        assert_allclose(lost[row], own[0], rtol=1e-3, atol=1e-10)


@pytest.mark.slow
def test_padding_changes_neither_the_loss_nor_its_gradient(prior):
    evaluate = jax.jit(jax.value_and_grad(lambda x, mask: motion_loss(prior, motion(x), mask=mask)))
    rows = [evaluate(x, mask) for x, mask in zip(PADDED, MASK, strict=True)]
    value, gradient = evaluate(VECTORS[SPANS[2]], None)
    assert rows[2][0] == pytest.approx(float(value), rel=1e-3) and rows[-1][0] == 0
    assert_allclose(rows[2][1][SPANS[2]], gradient, atol=1e-3 * np.abs(gradient).max())
    assert_array_equal(np.array([gradient for _, gradient in rows])[~MASK], 0)


@pytest.mark.slow
def test_padding_changes_no_projection_and_comes_back_as_it_was(prior):
    together = project_motion(prior, motion(PADDED, 60), mask=MASK, steps=2)
    alone = project_motion(prior, motion(VECTORS[SPANS[2]], 60), steps=2)
    assert together.steps[2] == alone.steps > 0 and together.converged[-1]
    assert_allclose(together.distance[2, SPANS[2]], alone.distance, atol=1e-3)
    assert_allclose(together.motion.joints()[2, SPANS[2]], alone.motion.joints(), atol=1e-3)
    assert np.isnan(together.motion.translation[~MASK]).all() and not together.distance[~MASK].any()


def test_a_gap_is_no_jump_and_two_frames_both_count(prior):
    def distance(x, mask):
        return motion_distance(prior, motion(x), mask=mask)

    gapped, joined = np.abs(np.arange(FRAMES) - 7.5) > 3, np.ones(FRAMES, bool)
    walking = 0.1 * VECTORS
    walking[8:, 22, 0] += 1
    assert distance(walking, gapped).max() < 0.5 * distance(walking, joined).max()
    assert not distance(walking, gapped)[~gapped].any()

    pair, bent = np.arange(FRAMES) < 2, 0.1 * VECTORS
    bent[1, 1:22] += 0.8
    assert distance(bent, pair).mean() > 2 * distance(0.1 * VECTORS, pair).mean()


@pytest.mark.parametrize("mask", [MASK.astype(float), MASK[:, :5], MASK.sum(1), MASK.tolist()])
def test_what_is_no_mask_is_refused(prior, mask):
    with pytest.raises(InputError, match="`mask` must be"):
        motion_loss(prior, motion(PADDED), mask=mask)


def test_only_the_real_frames_are_checked(prior):
    clip = motion(PADDED[1])
    zeros = dataclasses.replace(clip, rotations=np.nan_to_num(clip.rotations))
    assert_array_equal(motion_distance(prior, zeros, mask=MASK[1]), motion_distance(prior, clip, mask=MASK[1]))
    with pytest.raises(InputError, match="missing values"):
        motion_distance(prior, clip, mask=MASK[0])
