"""The second half of cleaning: smooth corrections that suit a motion to the prior and keep its planted feet still.

They are found at about the prior's rate and added to the motion at its own, so finer detail stays as it was. All
windows have one size and are cut in NumPy, so that a folder of takes compiles one solver.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import interpolate, ndimage

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.rig import joint_positions
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.fitting.core.problem import Anchor, Problem, Shared, Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.solver import solve
from nrmf_jax.fitting.rotations import Rotations
from nrmf_jax.prior.model import Prior, states

FEET = human.indices("ankle", "foot")
FOOT_CONTACTS = np.searchsorted(contacts.JOINTS, FEET)
_WINDOW, _OVERLAP, _STEPS = 128, 32, 2
_HELD = 1e10
# How far even a take without noise gives way: each rotation in radians, then the root and any joint in metres.
_TURN, _MOVE, _SHIFT = np.radians(1), 0.008, 0.06
_STILL, _APART, _SLIDING = 0.15, 0.2, 0.7  # m/s


def to_working(motion: Motion, timeline: Timeline) -> Motion:
    """A finite motion at the timeline's working frames."""
    rotations = quat.unit(resample(quat.continuous(np.asarray(motion.rotations)), timeline.working_frames))
    translation = resample(np.asarray(motion.translation), timeline.working_frames)
    return Motion(motion.skeleton, rotations, translation, timeline.working_fps)


def resample(values: Float[np.ndarray, "frames ..."], frames: int) -> Float[np.ndarray, "new ..."]:
    """Another number of frames over the same time, on a cubic spline."""
    if len(values) == frames:
        return values
    spline = interpolate.make_interp_spline(np.linspace(0, 1, len(values)), values, min(3, len(values) - 1))
    return spline(np.linspace(0, 1, frames))


def consult(prior: Prior, motion: Motion) -> tuple[Float[np.ndarray, "frames joints-1"], Float[np.ndarray, "frames _"]]:
    """How far the pose field would turn each joint, and how likely the poses alone make each contact."""
    rotations, fps = np.asarray(motion.rotations, np.float32), np.float32(motion.fps)
    return _in_windows(motion.frames, lambda frames, _: _consult(prior, rotations[frames, 1:], fps))


def correct(
    prior: Prior,
    motion: Motion,
    *,
    noise: Float[np.ndarray, "frames joints+1"],
    doubt: Float[np.ndarray, "frames joints+1"],
    touching: Float[np.ndarray, "frames contacts"],
    strength: float,
) -> Motion:
    """The working motion near this one that best suits the prior and the contacts.

    Args:
      prior: Its fields are used.
      motion: Finite, and filtered already.
      noise: What each rotation and, last, the root's position had before filtering.
      doubt: How wrong they may be besides, where they were made up.
      touching: From `planted`.
      strength: Scales the pull of the contacts.
    """
    spread = np.hypot(np.hypot(noise, doubt), np.r_[np.full(noise.shape[1] - 1, _TURN), _MOVE])
    typical = np.median(noise[:, :-1], 1)
    # A doubtful rotation moves the joints below it, on levers of about a metre.
    below = ancestry(prior.skeleton.parents) - np.eye(len(prior.skeleton.parents))
    joint_spread = np.sqrt(_SHIFT**2 + (typical**2 + spread[:, -1] ** 2)[:, None] + doubt[:, :-1] ** 2 @ below.T)
    points, offsets = joint_positions(motion), np.asarray(motion.skeleton.offsets)

    def run(frames: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rotations, joints = np.asarray(motion.rotations)[frames], points[frames] - points[frames[0], 0]
        seen = Rotations(rotations, spread[frames, :-1], joints[:, 0], spread[frames, -1], np.inf)
        free = np.full(rotations.shape[:2], np.inf)
        anchor = (rotations, free, joints, joint_spread[frames], offsets[None], touching[frames])
        scalars: Any = (valid, motion.fps, np.nan, _HELD)
        problem = Problem((seen,), Anchor._make(anchor), *scalars)
        inputs = problem, Shared._make((offsets[1:], ((),))), _weights(np.mean(typical[frames] ** 2), strength)
        found = solve(prior, *_single(inputs), steps=_STEPS).path
        return quat.relative(rotations, np.asarray(found.rotations.wxyz)), np.asarray(found.translation) - joints[:, 0]

    turns, moves = _in_windows(motion.frames, run)
    rotations = quat.retract(np.asarray(motion.rotations), turns)
    return dataclasses.replace(motion, rotations=rotations, translation=motion.translation + moves)


def carry_over(motion: Motion, before: Motion, after: Motion) -> Motion:
    """Change a motion at its own rate as its working motion changed."""
    turns = quat.continuous(quat.multiply(quat.inverse(np.asarray(before.rotations)), np.asarray(after.rotations)))
    rotations = quat.unit(quat.multiply(np.asarray(motion.rotations), resample(turns, motion.frames)))
    moves = resample(np.asarray(after.translation - before.translation), motion.frames)
    return dataclasses.replace(motion, rotations=rotations, translation=motion.translation + moves)


def foot_velocity(motion: Motion) -> Float[np.ndarray, "frames 4 3"]:
    """Of a human's ankles and toes, in m/s."""
    points = joint_positions(motion)[:, FEET]
    return np.gradient(points, axis=0) * motion.fps if motion.frames > 1 else 0 * points


def planted(
    motion: Motion, likely: Float[np.ndarray, "frames contacts"], noise: Float[np.ndarray, " frames"]
) -> Float[np.ndarray, "frames contacts"]:
    """How surely each ankle and toe should be still. No floor is assumed, so stairs are like any other ground.

    A foot that skates keeps its height, and all that stands slides together. One that slides as fast as a walk is on
    a treadmill or on wheels, and is left alone.

    Args:
      motion: A human's.
      likely: From `consult`.
      noise: That of a typical rotation before filtering, which makes speeds less telling.
    """
    velocity, slack = foot_velocity(motion), 5 * noise[:, None]
    speed = np.linalg.norm(velocity, axis=-1)
    standing = np.maximum(likely[:, FOOT_CONTACTS], np.exp(-((speed / _STILL) ** 2)))
    standing *= np.exp(-(velocity[..., 1] ** 2) / (_STILL**2 + slack**2)) / (1 + (speed / (_SLIDING + slack)) ** 8)
    best = np.argmax(standing / (_STILL + speed), 1)
    apart = np.sum((velocity - velocity[np.arange(len(best)), best, None]) ** 2, -1)
    touching = np.zeros_like(likely)
    touching[:, FOOT_CONTACTS] = standing * np.exp(-apart / (_APART**2 + slack**2))
    return ndimage.gaussian_filter1d(touching, 0.5, axis=0)


def _weights(variance: float, strength: float) -> Weights:
    """One stage, tuned on validation takes. What holds for motion in general counts as far as this take is noisy."""
    share = 0.02 + variance / (variance + _TURN**2)
    weights = Weights(
        data=1.0,
        leniency=1.0,
        anchor=1.0,
        anchor_velocity=10.0,
        anchor_acceleration=20.0,
        anchor_rotation=0.0,
        offsets=0.0,
        joint_velocity=0.0,
        joint_acceleration=1.4e3 * share,
        rotation_velocity=1.0,
        rotation_acceleration=30.0,
        pose_field=10.0,
        velocity_field=0.3 * share,
        acceleration_field=0.3 * share,
        root_motion=0.0,
        contact=1.5e6 * strength**2 / (1 + share),
        contact_height=0.0,
        floor=0.0,
    )
    return jax.tree.map(lambda weight: np.array([weight]), weights)


@jax.jit
def _consult(prior: Prior, pose: Float[Array, "frames joints 4"], fps: Array) -> tuple[Array, Array]:
    if prior.heads is None:
        logits = jax.numpy.full((len(pose), len(contacts.JOINTS) if human.is_human(prior.skeleton) else 0), -np.inf)
    else:
        logits = prior.infer_root(pose, states(pose, fps).velocity).contact_logits
    return geometry.safe_norm(prior.displacement(pose)[1]), jax.nn.sigmoid(logits)


def _in_windows(frames: int, function: Callable[[np.ndarray, np.ndarray], tuple]) -> Any:
    """Cross-fade the arrays that `function` gives for each window's frame numbers and their validity."""
    count = max(1, -(-(frames - _OVERLAP) // (_WINDOW - _OVERLAP)))
    ramp = np.sin(np.pi / 2 * np.minimum((np.arange(_WINDOW) + 0.5) / _OVERLAP, 1)) ** 4
    sums: list[np.ndarray] = []
    for start in np.linspace(0, max(frames - _WINDOW, 0), count).round().astype(int):
        span, size = start + np.arange(_WINDOW), min(frames, _WINDOW)
        parts = [*map(np.asarray, function(np.minimum(span, frames - 1), span < frames)), np.ones(_WINDOW)]
        sums = sums or [np.zeros((*part.T.shape[:-1], frames)) for part in parts]
        for total, part in zip(sums, parts, strict=True):
            total[..., start : start + size] += (part.T * ramp * ramp[::-1])[..., :size]
    return tuple((total / sums[-1]).T for total in sums[:-1])


def _single(tree: Any) -> Any:
    """In single precision and without weak types, so that every call finds the same compiled program."""
    return jax.tree.map(lambda leaf: leaf if np.asarray(leaf).dtype == bool else np.asarray(leaf, np.float32), tree)
