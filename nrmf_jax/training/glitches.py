"""Finding the faults of motion capture, to repair the short ones and cut a take at the others."""

import collections
import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion

_LONGEST_REPAIR = 0.2  # Seconds.
# No human turns these joints further, in degrees.
_LIMITS = {"foot": 80, "ankle": 100, "wrist": 150, "head": 75, "neck": 75}


def lead_in(motion: Motion) -> int:
    """How many first frames are an added calibration pose, or a converter's blend from one into the motion."""
    if motion.frames < 12:
        return 0
    rotations = np.asarray(motion.rotations[:30])
    steps = np.degrees(np.linalg.norm(quat.relative(rotations[:-1], rotations[1:]), axis=-1).mean(-1))
    usual = np.median(steps[8:])
    if not steps[:2].max() > 1.5 + 3 * usual:
        return 0
    frames = int(np.flatnonzero(steps[:8] > 1 + 2 * usual)[-1]) + 1
    return frames if frames == 1 else 2 * frames  # A blend rings for as long again.


def repair(motion: Motion) -> tuple[Motion, Bool[np.ndarray, " frames"], collections.Counter[str]]:
    """Bridge flips, spikes and short gaps.

    Returns:
      The repaired motion, which of its frames can be kept, and the number of repairs by joint.
    """
    skeleton, fps = motion.skeleton, motion.fps
    rotations, translation = np.array(motion.rotations, float), np.asarray(motion.translation, float)
    missing, lost = np.isnan(rotations).any(-1), np.isnan(translation).any(-1)
    filled, translation = quat.fill(rotations), quat.fill_vectors(translation, np.zeros(3))
    # Other bodies get more room: a galloping dog's paws turn as abruptly as a human's glitches.
    sudden = np.radians(15 + 900 / fps) * (1 if human.is_human(skeleton) else 2)
    jumps = _jumps(quat.relative(filled[:-1], filled[1:]), fps, sudden)
    keep = ~_jumps(np.diff(translation, axis=0)[:, None], fps, 0.03 + 3 / fps)[:, 0]
    longest = max(round(_LONGEST_REPAIR * fps), 3)
    for run in runs(lost):
        keep[run] &= run.stop - run.start <= longest

    repairs: collections.Counter[str] = collections.Counter()
    for joint, name in enumerate(skeleton.names):
        bad = jumps[:, joint] | missing[:, joint]
        if human.is_human(skeleton) and (limit := _LIMITS.get(name.split("_")[-1])):
            bad |= quat.angle(filled[:, joint]) > np.radians(limit)
        if not bad.any():
            continue
        # A joint that carries nothing may be eased from one side of a flip to the other.
        leaf = joint not in skeleton.parents
        bad = ndimage.maximum_filter1d(bad, longest | 1)
        bad = bad if leaf else ndimage.minimum_filter1d(bad, longest | 1)
        for run in runs(bad):
            ends = filled[[max(run.start - 1, 0), min(run.stop, motion.frames - 1)], joint]
            frames, turn = run.stop - run.start, np.degrees(np.linalg.norm(quat.relative(*ends)))
            # A bridge that is itself a jump repairs nothing.
            if frames <= longest * (5 if leaf else 1) and turn * fps / (frames + 1) < (900 if leaf else 600):
                rotations[run, joint] = np.nan
                repairs[name] += 1
            else:
                keep[run] = False
    return dataclasses.replace(motion, rotations=quat.fill(rotations), translation=translation), keep, repairs


def runs(flags: Bool[np.ndarray, " frames"]) -> list[slice]:
    """The stretches of consecutive true values."""
    return [run for (run,) in ndimage.find_objects(ndimage.label(flags)[0])]


def _jumps(steps: Float[np.ndarray, "steps joints 3"], fps: float, limit: float) -> Bool[np.ndarray, "frames joints"]:
    """The frames on both sides of each step that differs from those around it by more than `limit`."""
    tracks = np.pad(steps, ((1, 1), (0, 0), (0, 0))).reshape(len(steps) + 2, -1).T
    usual = np.array([ndimage.median_filter(track, max(round(0.06 * fps) | 1, 3)) for track in tracks])
    sudden = np.linalg.norm((tracks - usual).T.reshape(len(steps) + 2, -1, 3), axis=-1) > limit
    return sudden[:-1] | sudden[1:]
