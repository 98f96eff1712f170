"""The classical first guess that the initialiser corrects: robust smoothing splines in a frame that follows the body.

Everything here commutes with turning the clip about the vertical and with moving it, so the network need not learn to.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.prior.temporal import vigour
from nrmf_jax.sharding import varying_like

# How well each joint tells where the body is, and how well each left-right pair tells which way it faces.
_CENTRAL = human.per_joint(1, head=0.3, knee=0.03, ankle=0.01, foot=0.01, elbow=0.03, wrist=0.01)
_LATERAL = human.per_joint(0, hip=1, collar=1, shoulder=1, knee=0.05, ankle=0.01, elbow=0.03, wrist=0.01)
_LATERAL *= [name.startswith("left") for name in human.NAMES]
# The same of a joint's orientation. The arms tell nothing.
_FACING = human.per_joint(0.1, pelvis=2, spine1=1, spine2=1, spine3=1, head=0.3, shoulder=0, elbow=0, wrist=0)
_BREADTH = 0.3  # metres between a usual left-right pair
_TRAVEL_REACH = 10  # frames to each side over which the direction of travel is taken
_WHOLE_TRAVEL = 0.03  # the share in it of the whole clip's travel, which decides while the body stands
_LOOSE = human.per_joint(1, knee=2.5, ankle=3, foot=4, elbow=2.5, wrist=4, head=1.5)
_TYPICAL_BEND = 0.015  # metres per frame^2; with the noise level it sets the splines' stiffness
_LAG = 3.0  # how far a stiff spline falls behind a fast joint, as a multiple of its own second difference


class Prefiltered(NamedTuple):
    """A clip in the moving frame. Joints that are never seen are at its origin."""

    centre: Float[Array, "frames 3"]
    left: Float[Array, "frames 2"]  # the frame's X axis as world (x, z)
    observed: Float[Array, "frames 22 3"]
    smoothed: Float[Array, "frames 3 22 3"]  # lightly, moderately and heavily
    strain: Float[Array, "frames 22 3"]  # moves that would give the moderate one bones of constant length
    trust: Float[Array, "frames 22"]  # the confidence, less what looks wild
    gap: Float[Array, "frames 22"]  # frames to the nearest trusted observation


def smooth(
    values: Float[Array, "frames ... 3"], weights: Float[Array, "frames ..."], valid: Bool[Array, " frames"],
    *, tension: float, ridge: float,
) -> Float[Array, "frames ... 3"]:  # fmt: skip
    """Minimise `weights |x - values|^2 + |x''|^2 + tension |x'|^2 + ridge |x|^2` by a pentadiagonal LDL^T."""
    first = jnp.pad(valid[1:] * tension, 1)  # first[t] couples t - 1 and t
    second = jnp.pad(valid[2:] * 1.0, 2)  # second[t] couples t - 2, t - 1 and t
    frames = len(valid)
    diagonal = first[:-1] + first[1:] + second[:frames] + 4 * second[1 : frames + 1] + second[2 : frames + 2]
    near = -first[:-1] - 2 * (second[:frames] + second[1 : frames + 1])

    def eliminate(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        d1, d2, l1_before, z1, z2 = carry
        weight, value, diagonal, near, far = row
        l2 = far / d2
        l1 = (near - far * l1_before) / d1
        d = weight + diagonal - l1 * l1 * d1 - l2 * far
        z = weight * value - l1 * z1 - l2 * z2
        return (d, d1, l1, z, z1), (z / d, l1, l2)

    def substitute(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        z, l1, l2 = row
        x = z - carry[0]
        return (carry[1] + l1 * x, l2 * x), x

    weights = weights[..., None]
    rows = (weights, values, diagonal + jnp.where(valid, ridge, 1), near, second[:frames])
    one, zero = varying_like((jnp.ones_like(weights[0]), jnp.zeros_like(weights[0] * values[0])), rows)
    factors = jax.lax.scan(eliminate, (one, one, 0 * one, zero, zero), rows)[1]
    return jax.lax.scan(substitute, (zero, zero), factors, reverse=True)[1]


def turn(left: Float[Array, "... 2"], vectors: Float[Array, "... 3"], *, back: bool = False) -> Float[Array, "... 3"]:
    """World vectors in the frame whose X axis is `left`, or back."""
    c, s = left[..., 0], -left[..., 1] if back else left[..., 1]
    x, y, z = jnp.unstack(vectors, axis=-1)
    return jnp.stack([c * x + s * z, y, c * z - s * x], -1)


def prefilter(
    joints: Float[Array, "frames 22 3"], confidence: Float[Array, "frames 22"], noise: Float[Array, ""],
    valid: Bool[Array, " frames"], orientations: Float[Array, "frames 22 4"] | None = None,
) -> Prefiltered:  # fmt: skip
    """Smooth and fill finite `joints`, of which those with no `confidence` are ignored. `valid` is a prefix.

    The `orientations`, which are zero where unknown, help to tell which way the body faces.
    """
    stiffness = jnp.maximum((noise / _TYPICAL_BEND) ** 2, 1e-8)
    wild = 3.5 * noise + 0.04

    def reweigh(trust: Array, power: Array) -> tuple[Array, Array]:
        mean = _mean(joints, trust)
        track = mean + smooth(joints - mean, trust / jnp.maximum(stiffness, 2), valid, tension=0.01, ridge=1e-6)
        excess = jnp.sum((joints - track) ** 2, -1) / (wild + _LAG * vigour(track, valid)) ** 2
        return confidence / (1 + excess**2) ** power, track

    trust = varying_like(confidence, joints, noise, valid)
    trust, tracks = jax.lax.scan(reweigh, trust, jnp.array([0.7, 1.5, 2], jnp.float32))
    track, gap = tracks[-1], _gaps(trust > 0.02 * confidence.max())
    ever = (confidence > 0).any(0, keepdims=True)
    fresh = ever * (1 + (gap / 6) ** 2) ** -2

    central = fresh * _CENTRAL[None]
    centre = jnp.sum(central[..., None] * track, 1) / (central.sum(1, keepdims=True) + 1e-20)
    left = _left(track, fresh, centre, valid, orientations)

    observed = turn(left[:, None], joints - centre[:, None])
    mean = _mean(observed, trust)
    weights = trust[:, None] / (stiffness * np.array([[[0.15], [1.5], [15]]], np.float32))
    smoothed = mean[:, None] + smooth((observed - mean)[:, None], weights, valid, tension=0.02, ridge=1e-4)
    return Prefiltered(centre, left, observed, smoothed, _strain(smoothed, trust, gap), trust, gap)


def _left(track: Array, fresh: Array, centre: Array, valid: Array, orientations: Array | None) -> Array:
    """The body's left, from left-right pairs and orientations. With neither, it is taken to face where it goes."""
    weights = fresh * fresh[:, human.MIRROR] * _LATERAL[None]
    vectors = track - track[:, human.MIRROR]
    if orientations is not None:
        axes = geometry.rotate(orientations, np.array([_BREADTH, 0, 0], np.float32))
        weights = jnp.concatenate([weights, (orientations != 0).any(-1) * _FACING[None]], 1)
        vectors = jnp.concatenate([vectors, axes], 1)
    total = weights.sum(1, keepdims=True)
    across = jnp.sum((weights / (total + 1e-30))[..., None] * vectors, 1)[:, ::2]

    frame, last = jnp.arange(len(valid)), valid.sum() - 1
    travel = centre[jnp.minimum(frame + _TRAVEL_REACH, last)] - centre[jnp.maximum(frame - _TRAVEL_REACH, 0)]
    travel += _WHOLE_TRAVEL * (centre[last] - centre[0])[None]
    across = jnp.where(total > 0, across, jnp.stack([travel[:, 2], -travel[:, 0]], -1))
    return geometry.normalize(across + np.array([[1e-5, 0]], np.float32))


def _strain(smoothed: Array, trust: Array, gap: Array) -> Array:
    """Each bone's error of length, shared between its ends: the less certain one moves more."""
    above = np.array([0, *human.PARENTS[1:]])
    bones = smoothed - smoothed[:, :, above]
    lengths, weights = geometry.safe_norm(bones)[..., None], trust * trust[:, above]
    pull = (_mean(lengths[:, 0], weights) - lengths[:, 1]) * bones[:, 1] / (lengths[:, 1] + 0.02)
    pull *= weights.sum(0)[None, :, None] > 0.5
    loose = _LOOSE[None] * (1 + jnp.minimum(gap, 15))
    share = (loose / (loose + loose[:, above]))[..., None]
    return pull * share - jnp.einsum("jp,tjx->tpx", np.eye(22, dtype=np.float32)[above], pull * (1 - share))


def _mean(values: Array, weights: Array) -> Array:
    return jnp.sum(weights[..., None] * values, 0, keepdims=True) / (weights.sum(0, keepdims=True)[..., None] + 1e-12)


def _gaps(seen: Bool[Array, "frames joints"]) -> Float[Array, "frames joints"]:
    frame = jnp.arange(len(seen), dtype=jnp.float32)[:, None]
    before = jax.lax.cummax(jnp.where(seen, frame, -1e3), 0)
    after = jax.lax.cummin(jnp.where(seen, frame, len(seen) + 1e3), 0, reverse=True)
    return jnp.minimum(jnp.minimum(frame - before, after - frame), 1e3)
