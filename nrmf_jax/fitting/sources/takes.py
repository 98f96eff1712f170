"""A captured take that is to be cleaned. Its first guess is itself, steadied and with its gaps filled."""

import dataclasses
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.arrays import AnyArray, dual, possibly, single
from nrmf_jax.body import contacts, human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.fitting import start, windows
from nrmf_jax.fitting.cleaning.steady import Steadied, steady
from nrmf_jax.fitting.curves import close_gaps, key_distances, spread_through
from nrmf_jax.fitting.observation import FREE
from nrmf_jax.fitting.rates import Timeline
from nrmf_jax.fitting.solve.problem import Anchor
from nrmf_jax.fitting.sources.rotations import Rotations
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior, states
from nrmf_jax.programs import program

FEET = human.indices("ankle", "foot")
FOOT_CONTACTS = np.searchsorted(contacts.JOINTS, FEET)
# How far even a take without noise gives way: each rotation in radians, then the root and any joint in metres.
TURN, _MOVE, _SHIFT = np.radians(1), 0.008, 0.06
_SHORT_GAP = 0.12  # seconds from the nearest value, within which a cubic is the best guess
_DOUBT, _BLIND_DOUBT = 0.15, 1.0  # radians: the most that a filled value is off, with an initialiser and without
_FEWEST = 4  # joints from which the initialiser can guess the others
_STILL, _APART, _SLIDING = 0.15, 0.2, 0.7  # m/s: of a planted foot, between two, and of a treadmill
_MEANT, _SKATE_REACH = 2.2, 45  # a slide is meant from this many times the usual skate within so many frames
_SHAKE = 5.0  # m/s of a foot for each radian of noise, after filtering
_EASE = 0.107  # each neighbour's share in a frame's contact


class Take(NamedTuple):
    """A take, ready for the pipeline, and what was found in it.

    Attributes:
      steadied: At its own rate.
      working: That at the working rate.
      seen: The working motion, with long gaps filled, as an observation.
      anchor: The same as a first motion, with its planted feet.
      variance: Of a typical rotation's noise at the working rate.
    """

    steadied: Steadied
    working: Motion
    seen: Rotations
    anchor: Anchor
    variance: Float[AnyArray, ""]


@dual
def read_take(xp: ModuleType, prior: Prior, motion: Motion, timeline: Timeline, strength: float) -> Take:
    """Find and bridge the faults of a take of unit quaternions, which is NaN where values are missing."""
    first = steady(prior, motion, strength)
    steadied = dataclasses.replace(motion, rotations=first.rotations.wxyz, translation=first.translation)
    working = timeline.to_working(steadied)
    lost = first.missing | first.pops | first.impossible
    unseen, filled = xp.minimum(*key_distances(~lost))[timeline.nearest] / motion.fps, working
    if prior.initialiser is not None and possibly(unseen > _SHORT_GAP):
        filled = _imagine(xp, prior, working, unseen)
    likely = _consult(prior, filled)

    noise = strength * first.noise[timeline.nearest] / max(timeline.stride, 1) ** 0.5
    typical, doubt = (
        xp.median(noise[:, :-1], 1),
        xp.minimum(unseen, _BLIND_DOUBT if prior.initialiser is None else _DOUBT),
    )
    spread = xp.sqrt(noise**2 + doubt**2 + np.append(np.full(noise.shape[1] - 1, TURN), _MOVE)[None] ** 2)
    # A doubtful rotation moves the joints below it, on levers of about a metre.
    joint_spread = xp.sqrt(
        _SHIFT**2 + (typical**2 + spread[:, -1] ** 2)[:, None] + doubt[:, :-1] ** 2 @ _above(prior).T
    )
    anchor = start.anchor_motion(filled, joint_spread=joint_spread, rotation_spread=FREE)
    anchor = anchor._replace(
        contacts=_planted(xp, anchor.joints, filled.fps, likely, typical) if likely.size else likely
    )
    seen = Rotations(filled.rotations, spread[:, :-1], filled.translation, spread[:, -1], np.inf)
    return Take(first, working, seen, anchor, xp.mean(typical**2))


@dual
def foot_velocity(xp: ModuleType, joints: Float[AnyArray, "frames 22 3"], fps: float) -> Float[AnyArray, "frames 4 3"]:
    """Of a human's ankles and toes, in m/s."""
    return xp.gradient(joints[:, FEET], axis=0) * fps if len(joints) > 1 else 0 * joints[:, FEET]


def _above(prior: Prior) -> Float[np.ndarray, "joints joints"]:
    return ancestry(prior.skeleton.parents) - np.eye(len(prior.skeleton.parents), dtype=np.float32)


def _consult(prior: Prior, motion: Motion) -> Float[AnyArray, "frames _"]:
    """How likely the poses alone make each contact."""
    plan = windows.plan_windows(motion.frames)
    return windows.join(plan, [_ask(prior, *single((motion.pose[window.frames], motion.fps))) for window in plan])


@program
def _ask(prior: Prior, pose: Float[Array, "frames joints 4"], fps: Array) -> Array:
    if prior.heads is None:
        logits = jnp.full((len(pose), len(contacts.JOINTS) if human.is_human(prior.skeleton) else 0), -np.inf)
    else:
        logits = prior.infer_root(pose, states(pose, fps).velocity).contact_logits
    return jax.nn.sigmoid(logits)


def _imagine(xp: ModuleType, prior: Prior, motion: Motion, unseen: Float[AnyArray, "frames joints+1"]) -> Motion:
    """Long gaps refilled by the initialiser, whose guess is bent to meet the motion at both ends of each."""
    gaps = spread_through(unseen > _SHORT_GAP, unseen > 0)
    turns, lost = (
        gaps[:, :-1],
        gaps[:, -1:] & gaps[:, :1],
    )  # While the root's turn is known, its bridged path is better.
    seen = (turns @ _above(prior).T == 0) & ~lost
    turns, lost = (each & (seen.any(0).sum() >= _FEWEST) for each in (turns, lost))
    guess = start.complete_joints(prior, world_frames(motion)[0], 1.0 * seen, MIN_NOISE)

    def bridged(errors: AnyArray, gaps: AnyArray) -> AnyArray:
        return close_gaps(errors, ~gaps)

    rotations = quat.retract(
        guess.rotations, bridged(quat.relative(guess.rotations, xp.asarray(motion.rotations)), turns)
    )
    path = guess.joints[:, :1] + bridged(motion.translation[:, None] - guess.joints[:, :1], lost)
    return dataclasses.replace(motion, rotations=rotations, translation=path[:, 0])


def _planted(xp: ModuleType, joints: AnyArray, fps: float, likely: AnyArray, noise: AnyArray) -> AnyArray:
    """How surely each ankle and toe should be still. No floor is assumed, so stairs are like any other ground.

    A foot that skates keeps its height, and all that stands slides together. One that slides as fast as a walk is on
    a treadmill or on wheels, and is left alone. Noise makes speeds less telling.
    """
    velocity, slack = foot_velocity(joints, fps), _SHAKE * noise[:, None]
    speed = xp.sqrt(xp.sum(velocity**2, -1) + 1e-12)
    standing = xp.maximum(likely[:, FOOT_CONTACTS], xp.exp(-((speed / _STILL) ** 2)))
    standing *= xp.exp(-(velocity[..., 1] ** 2) / (_STILL**2 + slack**2))
    slow = standing / (1 + (speed / _SLIDING) ** 8)
    sums = xp.cumsum(xp.stack([slow * xp.log(speed + 0.01), slow], 1).sum(2), 0)
    time = np.arange(len(speed))
    sums = sums[np.minimum(time + _SKATE_REACH, time[-1])] - sums[np.maximum(time - _SKATE_REACH, 0)]
    usual = xp.exp(sums[:, :1] / (sums[:, 1:] + 1e-6))
    standing /= 1 + (speed / (xp.clip(_MEANT * usual, _APART, _SLIDING) + slack)) ** 8
    best = xp.take_along_axis(velocity, xp.argmax(standing / (_STILL + speed), 1)[:, None, None], 1)
    touching = xp.pad(
        standing * xp.exp(-xp.sum((velocity - best) ** 2, -1) / (_APART**2 + slack**2)), ((1, 1), (0, 0)), "edge"
    )
    return (touching[1:-1] + _EASE * xp.diff(touching, 2, axis=0)) @ np.eye(len(contacts.JOINTS))[FOOT_CONTACTS]
