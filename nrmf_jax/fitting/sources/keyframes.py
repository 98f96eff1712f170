"""Rotations and root positions that are given exactly, with others to be filled in between. All clips are padded."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import contacts
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.fitting import curves
from nrmf_jax.fitting.observation import FREE
from nrmf_jax.fitting.rates import Spline
from nrmf_jax.fitting.solve.problem import Anchor
from nrmf_jax.fitting.start import anchor_motion
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import program

_HELD = 1e-3  # radians: the spread of a key while the rest is fitted
_FARTHEST, _PATH = 0.3, 0.01  # radians and metres by which a joint and the root may leave a spline


class Reach(NamedTuple):
    """How far keys count, in frames at the prior's rate. `python -m benchmarks.inbetween --tune` found these."""

    handover: float = 4.0  # the length of gap from which the initialiser is trusted more than a spline
    slope: float = 6.0  # how far a key's slope is followed into a gap


class Keys(NamedTuple):
    """A finite motion, and which of its rotations and root positions were given."""

    rotations: Float[Array, "frames joints 4"]
    translation: Float[Array, "frames 3"]
    turned: Bool[Array, "frames joints"]
    placed: Bool[Array, "frames 1"]


@program
def spline_through(
    skeleton: Skeleton, mean_pose: Array, rotations: Array, translation: Array, known: Array, slope: AnyArray
) -> Keys:
    """The known values, with a spline between them."""
    turned = known & jnp.isfinite(rotations).all(-1)
    placed = known[:, :1] & jnp.isfinite(translation).all(-1, keepdims=True)
    keyed = turned.any(1, keepdims=True)
    default = jnp.concatenate([geometry.identity((1,)), mean_pose])
    rotations = jnp.where(turned[..., None], rotations, curves.bridge_rotations(rotations, turned, slope, default))
    # A root that is never given faces +Z and stands at the origin in every keyframe.
    origin = jnp.zeros_like(translation)
    lowest = forward_kinematics(skeleton, rotations, origin)[0][..., 1].min(1)
    path = jnp.where(placed.any(), translation, origin.at[:, 1].set(contacts.SOLE - lowest))
    placed = jnp.where(placed.any(), placed, keyed)
    turned = turned.at[:, :1].set(jnp.where(turned[:, 0].any(), turned[:, :1], keyed))
    return Keys(rotations, jnp.where(placed, path, curves.bridge(path[:, None], placed, slope)[:, 0]), turned, placed)


@program
def resample_keys(keys: Keys, spline: Spline, within: Float[Array, " new"]) -> Keys:
    """At other frames, each of which is a key if one was `within` so many old frames of its nearest."""
    turned, placed = (
        jnp.minimum(*curves.key_distances(mask))[spline.nearest] <= within[:, None]
        for mask in (keys.turned, keys.placed)
    )
    return Keys(spline.rotations(keys.rotations), spline.values(keys.translation), turned, placed)


@program
def fixed_joints(
    skeleton: Skeleton, keys: Keys
) -> tuple[Float[Array, "frames joints 3"], Float[Array, "frames joints"]]:
    """The spline's joints, and 1 for those that the keys fix."""
    above = ancestry(skeleton.parents) - np.eye(len(skeleton.parents), dtype=np.float32)
    fixed = keys.placed & (~keys.turned @ above.T == 0)
    return forward_kinematics(skeleton, keys.rotations, keys.translation)[0], 1.0 * fixed


@program
def bend_guess(guess: Anchor, keys: Keys, joints: Array, fixed: Array, reach: Reach) -> Anchor:
    """The initialiser's guess, bent through the keys, in long gaps; and the spline in short ones."""

    def trust(known: Array) -> Array:
        return 1 - jnp.exp(-((jnp.add(*curves.key_distances(known)) / reach.handover) ** 2))

    bent_joints = curves.bend(guess.joints, joints, fixed > 0, reach.slope)
    bent_rotations = curves.bend_rotations(guess.rotations, keys.rotations, keys.turned, reach.slope)
    return guess._replace(
        rotations=geometry.slerp(keys.rotations, bent_rotations, trust(keys.turned)),
        rotation_spread=_HELD + trust(keys.turned) * guess.rotation_spread,
        joints=joints + trust(fixed > 0)[..., None] * (bent_joints - joints),
        joint_spread=jnp.maximum(guess.joint_spread, 2 * MIN_NOISE),
    )


@program
def follow_spline(prior: Prior, skeleton: Skeleton, keys: Keys) -> Anchor:
    """The spline, from which a joint may stray as far as its usual acceleration could have taken it."""
    seconds = jnp.minimum(*curves.key_distances(keys.turned)) / prior.config.fps
    usual = jnp.pad(prior.unit(2)[:, 0], (1, 0), "mean")[None]
    places = np.where(np.arange(usual.size) == 0, _PATH, FREE)[None]
    turns = _HELD + jnp.minimum(usual * seconds**2 / 2, _FARTHEST)
    anchor = anchor_motion(skeleton, keys.rotations, keys.translation, joint_spread=places, rotation_spread=turns)
    return anchor._replace(contacts=jnp.zeros_like(anchor.contacts))


@program
def pass_through(rotations: Array, translation: Array, keys: Keys, slope: AnyArray) -> tuple[Array, Array]:
    """A motion bent smoothly so that it has the keys bit for bit."""
    rotations = curves.bend_rotations(rotations, keys.rotations, keys.turned, slope)
    return rotations, curves.bend(translation[:, None], keys.translation[:, None], keys.placed, slope)[:, 0]
