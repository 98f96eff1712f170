"""Filling in the motion between keyframes, across gaps and under masks."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, PRNGKeyArray

from nrmf_jax.arrays import broadcast, far_origin, in_float32, is_traced, numbers, single
from nrmf_jax.body.motion import Motion, check_motion, shifted
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.floor import Floor, given_height
from nrmf_jax.fitting.pipeline import fit
from nrmf_jax.fitting.rates import Timeline, resample
from nrmf_jax.fitting.sources import keyframes
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.start import Start, complete
from nrmf_jax.fitting.weights import INBETWEENING
from nrmf_jax.fitting.windows import Windows, cut, pad, trim
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import indexable, scan


@in_float32
def inbetween(
    prior: Prior,
    motion: Motion,
    *,
    known: Bool[ArrayLike, "..."] | None = None,
    floor: Floor = "estimate",
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> Motion:
    """Fill in what is missing from a motion. What is given comes back exactly as it is.

    Args:
      prior: From `load_prior`.
      motion: In metres with Y up, at any frame rate, and NaN where a rotation or the root's position is missing.
      known: False for more that is to be replaced: (frames,), or (frames, joints) where the root's column also stands
        for its position.
      floor: The height of a level floor, "estimate", or None for stairs and climbing.
      samples: Return so many random ways to fill it, along a leading axis, in place of the most usual one. Across gaps
        of a second or more they move more like a real person.
      key: For those, from `jax.random.key`.

    Raises:
      InputError: A shape or option is wrong, or nothing is known. Values are checked only outside `jit`.

    Example:
      >>> import jax, numpy, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> motion = nrmf_jax.sample_motion(prior, jax.random.key(0)).motion
      >>> filled = nrmf_jax.inbetween(prior, motion, known=numpy.arange(motion.frames) % 10 == 0)
      >>> bool((filled.rotations[::10] == motion.rotations[::10]).all())
      True
    """
    check_motion(motion, prior.skeleton)
    shape = motion.rotations.shape[:2]
    known = np.ones(shape, bool) if known is None else numbers(known, "`known`")
    if np.shape(known) not in (shape[:1], shape):
        raise InputError(f"`known` has shape {np.shape(known)}; give {shape[:1]} or {shape}")
    if not is_traced(motion, known) and not (np.isfinite(motion.rotations).all(-1).T & (np.transpose(known) > 0)).any():
        raise InputError("no rotation is known; keep at least one keyframe")
    if not is_traced(motion, known, floor) and (origin := far_origin(motion.translation)) is not None:
        level = floor if floor is None or isinstance(floor, str) else given_height(floor) - origin[1]
        return shifted(
            inbetween(prior, shifted(motion, -origin), known=known, floor=level, samples=samples, key=key), origin
        )
    return fill(prior, motion, known, floor, keyframes.Reach(), samples=samples, key=key)


def fill(prior: Prior, motion: Motion, known: ArrayLike, floor: Floor, reach: keyframes.Reach, **draws: Any) -> Motion:
    """`inbetween` with another reach: a spline, improved by the initialiser, fitted, and bent through the keys."""
    skeleton, timeline = single(motion.skeleton), Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    frames, valid = pad(motion.frames)
    known = broadcast(indexable(known).reshape(motion.frames, -1), motion.rotations.shape[:2]) != 0
    rotations, translation, known = single(cut((motion.rotations, motion.translation, known), frames))
    slope = np.float32(reach.slope * timeline.stride)
    mean_pose = prior.statistics.mean_pose
    given = keys = keyframes.spline_through(skeleton, mean_pose, rotations, translation, known & valid[:, None], slope)
    if timeline.stride != 1:
        # A key counts at the working frame nearest to it, and at none of those inserted into a slow clip.
        within = (timeline.stride / 2 + 0.5 if timeline.stride > 1 else 1e-6) - np.abs(
            timeline.times - timeline.nearest
        )
        frames, valid = pad(timeline.working_frames)
        keys = keyframes.resample_keys(given, timeline.to_working, np.float32(np.where(valid, within[frames], -1)))

    joints, fixed = indexable(keyframes.fixed_joints(skeleton, keys))
    if prior.initialiser is None:
        first = keyframes.follow_spline(prior, skeleton, keys)
    else:
        windows, height = Windows.plan(timeline.working_frames), single(given_height(floor))
        guess = complete(prior, windows, joints, fixed / MIN_NOISE**2, height)
        first = keyframes.bend_guess(guess, keys, joints, fixed, single(reach))
    first, joints, fixed = trim((first, joints, fixed), timeline.working_frames)

    start = Start(
        motion=Motion(skeleton, first.rotations, first.joints[:, 0], timeline.working_fps),
        joint_spread=first.joint_spread,
        rotation_spread=first.rotation_spread,
        joints=first.joints,
        contacts=first.contacts,
    )
    seen = Joints(joints, fixed, MIN_NOISE)
    options = {"floor": floor, "body": skeleton, "weights": INBETWEENING, "start": start, **draws}
    fitted = fit(prior, seen, fps=timeline.working_fps, **options)

    def through_keys(_: None, arrays: tuple) -> tuple[None, tuple]:
        working = Motion(skeleton, arrays[0], arrays[1], timeline.working_fps)
        restored = cut(resample(working, motion.frames, motion.fps), pad(motion.frames).frames)
        return None, trim(keyframes.pass_through(restored.rotations, restored.translation, given, slope), motion.frames)

    if fitted.samples is None:
        filled = through_keys(None, (fitted.motion.rotations, fitted.motion.translation))[1]
    else:
        filled = scan(through_keys, None, (fitted.samples.rotations, fitted.samples.translation))[1]
    rotations, translation = jax.device_put(filled)
    return Motion(motion.skeleton, rotations, translation, motion.fps)
