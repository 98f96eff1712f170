"""Poses that a body cannot take.

The pose field cannot tell those from poses that are merely rare, such as a high side kick. So humans are held to
generous anatomical limits, and other bodies to a great distance from their prior.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.fitting.cleaning.jitter import Count, Scalar
from nrmf_jax.fitting.curves import key_distances, spread_through
from nrmf_jax.prior.model import Prior

Flags = Bool[Array, "size joints"]

_NEAR = 0.8  # the share of a limit at which a stretch begins
_MARGIN = 0.07  # seconds that are added to each of its ends
_NOISE_LEVELS = 1.5  # by which a noisy rotation may pass its limit
_FARTHEST = np.radians(70)  # that the pose field may turn a joint of a body that is not human
_TURNS = np.radians(
    human.per_joint(np.inf, hip=170, spine1=85, spine2=75, spine3=75, neck=95, head=95, collar=120, ankle=105, foot=105)
)
_X, _Y, _Z = np.eye(3)
# A part, its bone in the T-pose, a direction in its parent's frame, and the degrees that it can lean that way.
# Directions are for the left side.
_LEANS = (
    ("knee", -_Y, _Z, 20),
    ("knee", -_Y, _X, 50),
    ("knee", -_Y, -_X, 50),
    ("elbow", _X, -_Z, 35),
    ("wrist", _X, -_X, 35),
    ("hip", -_Y, -_Z, 75),
)
_HINGES = human.per_joint(0, knee=1, elbow=1) > 0


def find_impossible(
    prior: Prior,
    rotations: Float[Array, "size joints 4"],
    known: Flags,
    noise: Float[Array, "size joints"],
    frames: Count,
    fps: Scalar,
    strength: Scalar,
) -> tuple[Flags, Flags]:
    """Each stretch in which a joint passes its limit, from where it comes near it; and those that need no confirming.

    Captures often put every joint in the right place by wrong rotations: a tilted pelvis that the hips and the spine
    make up for, or a thigh that is twisted half round above a backward knee. Only a bone that points the wrong way
    from a sound parent is surely in the wrong place. A `strength` below 1 widens the limits, and one above 1 narrows
    only the field's.
    """
    is_human = human.is_human(prior.skeleton)

    def stretches(excess: Array) -> Flags:
        flags = spread_through(known & (excess > 1), known & (excess > _NEAR))
        # A joint that is strange for most of a take more likely has an unusual rest pose. A hinge's cannot be mistaken.
        habit = jnp.mean(flags, 0, where=jnp.arange(len(flags))[:, None] < frames) > 0.5
        return flags & ~(habit & ~_HINGES if is_human else habit)[None]

    if is_human:
        slack = _NOISE_LEVELS * noise
        turned = (geometry.safe_norm(geometry.log(rotations)) - slack) / _TURNS[None]
        leaning = _leaning(rotations, slack)
        scale = jnp.sqrt(jnp.minimum(strength, 1))
        flags = stretches(scale * jnp.maximum(turned, leaning))
        widened = _widen(flags, fps)
        wrong_way = spread_through(flags & (scale * leaning > 1), widened)
        return widened, wrong_way & ~spread_through((turned > _NEAR)[:, human.PARENTS] & flags, widened)
    widened = _widen(stretches(_far_from_prior(prior, rotations) * jnp.sqrt(jnp.minimum(strength, 2))), fps)
    return widened, widened


def _widen(flags: Flags, fps: Scalar) -> Flags:
    return jnp.minimum(*key_distances(flags)) <= _MARGIN * fps


def _leaning(rotations: Float[Array, "size 22 4"], slack: Float[Array, "size 22"]) -> Float[Array, "size 22"]:
    """How far each bone leans a way that it cannot, as a share of the nearest limit."""
    rows = [
        (joint, bone * side, direction * side, np.radians(limit))
        for part, bone, direction, limit in _LEANS
        for joint, side in zip(human.indices(part), ([1, 1, 1], [-1, 1, 1]), strict=True)
    ]
    joints, bones, directions, limits = map(np.array, zip(*rows, strict=True))
    sines = jnp.sum(geometry.rotate(rotations[:, joints], bones[None]) * directions[None], -1)
    shares = (jnp.arcsin(jnp.clip(sines, -1, 1)) - slack[:, joints]) / limits[None]
    return jnp.max(shares[:, None] * np.equal.outer(np.arange(slack.shape[1]), joints)[None], -1)


def _far_from_prior(prior: Prior, rotations: Float[Array, "size joints 4"]) -> Float[Array, "size joints"]:
    """How far the pose field would turn the joints that it would turn most, as a share of the limit."""
    away = jnp.pad(geometry.safe_norm(prior.displacement(rotations[:, 1:])[1]), ((0, 0), (1, 0)))
    return (away > away.max(1, keepdims=True) / 2) * away / _FARTHEST
