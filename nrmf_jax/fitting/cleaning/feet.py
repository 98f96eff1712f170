"""Which feet of a human take should stand still. No floor is assumed, so stairs are like any other ground."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.fitting.cleaning.jitter import Scalar
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import program

_FEET = human.indices("ankle", "foot")
_CONTACTS = np.searchsorted(contacts.JOINTS, _FEET)
_STILL, _APART, _GLIDING = 0.15, 0.2, 0.7  # m/s: of a planted foot, between two, and of a treadmill
_SLOWEST = 0.01  # m/s: slower feet count as this in the usual skate
_SKATE_REACH = 45  # frames to each side over which that is measured
_MEANT = 2.2  # times the usual skate, from which a slide is taken to be meant
_SHAKE = 5.0  # m/s of a foot for each radian of noise, after filtering
_EASE = 0.107  # each neighbour's share in a frame's contact


def find_planted(
    prior: Prior,
    rotations: Float[Array, "frames 22 4"],
    translation: Float[Array, "frames 3"],
    noise: Float[Array, " frames"],
    guessed: Bool[Array, "frames 22"],
    valid: Bool[Array, " frames"],
    fps: Scalar,
    strength: Scalar,
) -> Float[Array, "frames 8"]:
    """How surely each of the joints that can touch the ground should be still. Only ankles and toes ever are.

    A foot that skates keeps its height, and all that stands slides together. One that slides as fast as a walk is on
    a treadmill or on wheels, and one that slides much faster than feet usually do in this take is meant to, unless it
    was `guessed` in a gap. Both are left alone. Noise makes speeds less telling.
    """
    velocity = _foot_velocity(prior.skeleton, rotations, translation, valid, fps)
    speed = geometry.safe_norm(velocity)
    slack = _SHAKE * noise[:, None]
    standing = jnp.exp(-((speed / _STILL) ** 2))
    if prior.heads is not None:
        logits = prior.infer_root(rotations[:, 1:], geometry.velocity(rotations[:, 1:], fps)).contact_logits
        standing = jnp.maximum(standing, jax.nn.sigmoid(logits[:, _CONTACTS]))
    standing *= jnp.exp(-(velocity[..., 1] ** 2) / (_STILL**2 + slack**2))

    skate = _usual_skate(speed, standing * _slower(speed, _GLIDING) * valid[:, None])
    meant = jnp.clip(_MEANT * strength * skate[:, None], _APART, _GLIDING)
    standing *= _slower(speed, jnp.where(guessed[:, _FEET], _GLIDING, meant) + slack)
    surest = jnp.take_along_axis(velocity, jnp.argmax(standing / (_STILL + speed), 1)[:, None, None], 1)
    standing *= jnp.exp(-jnp.sum((velocity - surest) ** 2, -1) / (_APART**2 + slack**2))
    standing += _EASE * jnp.diff(jnp.pad(standing, ((1, 1), (0, 0)), "edge"), 2, axis=0)
    return standing @ np.eye(len(contacts.JOINTS))[_CONTACTS]


@program
def measure_skate(
    skeleton: Skeleton, valid: Array, rotations: Array, translation: Array, planted: Array, fps: Scalar
) -> tuple[Float[Array, " frames"], Float[Array, " frames"]]:
    """The summed speeds of the feet that are planted in each frame, and their number."""
    velocity = _foot_velocity(*jax.lax.stop_gradient((skeleton, rotations, translation)), valid, fps)
    counted = (planted[:, _CONTACTS] > 0.5).astype(velocity.dtype)
    return jnp.sum(counted * geometry.safe_norm(velocity), 1), counted.sum(1)


def _foot_velocity(skeleton: Skeleton, rotations: Array, translation: Array, valid: Array, fps: Scalar) -> Array:
    """Central differences in m/s, which are one-sided at the take's ends."""
    feet = forward_kinematics(skeleton, rotations, translation)[0][:, _FEET]
    before, after = (jnp.clip(jnp.arange(len(feet)) + lag, 0, valid.sum() - 1) for lag in (-1, 1))
    return (feet[after] - feet[before]) * fps / jnp.maximum(after - before, 1)[:, None, None]


def _slower(speed: Array, limit: Array | float) -> Array:
    """A smooth `speed < limit`."""
    return jax.nn.sigmoid(-8 * jnp.log(speed / limit + 1e-6))


def _usual_skate(speed: Float[Array, "frames 4"], weights: Float[Array, "frames 4"]) -> Float[Array, " frames"]:
    """The weighted geometric mean of the speeds around each frame."""
    time = jnp.arange(len(speed))
    near = 1.0 * (jnp.abs(time[:, None] - time[None]) <= _SKATE_REACH)
    return jnp.exp(near @ jnp.sum(weights * jnp.log(speed + _SLOWEST), 1) / (near @ weights.sum(1) + 1e-6))
