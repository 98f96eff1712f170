"""The Gauss-Newton matrix of a fit, from the closed-form Jacobian of the kinematics.

Columns are a frame's rotations and translation, then the shared offsets and the observations' own unknowns.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.fitting.observation import Observation, Posed
from nrmf_jax.fitting.solve.energy import Stiffness
from nrmf_jax.fitting.solve.problem import Shared
from nrmf_jax.optim import Curvature
from nrmf_jax.prior.temporal import difference_bands, shift
from nrmf_jax.sharding import varying_like

_RIDGE = 1e-2  # keeps unknowns that nothing constrains, such as those of padding, where they are


def pose_jacobian(parents: tuple[int, ...], body: Posed, extra: int) -> Posed:
    """How each part of `body` changes with each unknown, on a new last axis that ends in `extra` zeros."""
    frames, count, _ = body.joints.shape
    moves = np.repeat(ancestry(parents), 3, 1)[None, :, None]  # (1, joint, 1, axis of a joint)
    axes = jnp.swapaxes(geometry.to_matrix(body.orientations), 1, 2)  # (frame, xyz, joint, axis)
    spin = axes.reshape(frames, 1, 3, -1) * moves
    arms = body.joints[..., None] - jnp.repeat(jnp.swapaxes(body.joints, 1, 2), 3, 2)[:, None]
    slide = jnp.broadcast_to(jnp.eye(3), (frames, count, 3, 3))
    stretch = axes[:, :, np.array(parents[1:], int)].reshape(frames, 1, 3, -1) * moves[..., 3:]

    def columns(part: Array, before: int = 0) -> Array:
        after = 6 * count + extra - before - part.shape[-1]
        return jnp.pad(part, [(0, 0)] * (part.ndim - 1) + [(before, after)])

    # A quaternion turns by q * e / 2 for each body axis e, and by e * q / 2 for each world axis.
    units = np.eye(4, dtype=np.float32)[1:] / 2
    own = jnp.swapaxes(geometry.multiply(body.rotations[:, :, None], units), 2, 3)
    world = geometry.multiply(units, body.orientations[:, :, None])
    one_hot = np.eye(3 * count, dtype=np.float32).reshape(count, 3, -1)
    return Posed(
        joints=columns(jnp.concatenate([jnp.cross(spin, arms, axis=2), slide, stretch], -1)),
        orientations=columns(jnp.einsum("tjxq,tjxc->tjqc", world, spin)),
        rotations=columns(jnp.einsum("tjqx,jxc->tjqc", own, one_hot)),
        offsets=columns(jnp.asarray(one_hot[..., 3:]), 3 * count + 3),
        fps=jnp.zeros(6 * count + extra),
    )


def assemble(
    parents: tuple[int, ...],
    body: Posed,
    shared: Shared,
    stiffness: Stiffness,
    observations: Sequence[tuple[Observation, Float[Array, "frames points"]]],
    corner: Float[Array, "s s"],
) -> Curvature:
    """Sum the curvature of the springs and of the observations, each with its points' weights, onto `corner`."""
    frames, count, _ = body.joints.shape
    d = 3 * count + 3
    flat, unravel = ravel_pytree(shared.unknowns)
    jacobian = pose_jacobian(parents, body, len(flat))
    width = jacobian.joints.shape[-1]
    own_columns = jax.vmap(unravel, 1, -1)(jnp.eye(len(flat), width, width - len(flat)))
    body, shared, jacobian, own_columns = varying_like((body, shared, jacobian, own_columns))

    # With K the springs' matrix over time and J the joints' Jacobian, the curvature is J^T K J.
    points = jacobian.joints.reshape(frames, 3 * count, width)
    springs = [band.reshape(frames, -1, 1) for band in difference_bands(stiffness.joints)]
    general = []
    for (observation, weight), unknowns, tangents in zip(observations, shared.unknowns, own_columns, strict=True):
        if (factors := observation.joint_precision()) is None:
            general.append((observation, weight, unknowns, tangents))
        else:
            springs[0] += jnp.repeat(weight * factors, 3, 1)[..., None]
    own, common = points[..., :d], points[..., d:]
    pulled = springs[0] * common + sum(
        band * shift(common, k) + shift(band * common, -k) for k, band in enumerate(springs[1:], 1)
    )
    # One wide product, since a CPU pays for each in a batch. The barrier keeps the concatenation a plain copy.
    parts = jax.lax.optimization_barrier([*(band * shift(own, k) for k, band in enumerate(springs)), pulled])
    blocks, border = jnp.split(_inner(jnp.concatenate(parts, -1), own), [len(springs) * d], 1)
    corner += _summed(common, pulled)

    for observation, weight, unknowns, tangents in general:
        linear = jax.linearize(observation.residuals, body, unknowns)[1]

        def differentiate(*tangents: Any, linear: Callable = linear, weight: Array = weight) -> Array:
            rows = jax.vmap(linear, -1, -1)(*tangents) * jnp.sqrt(weight)[..., None, None]
            return rows.reshape(frames, -1, width)

        rows = differentiate(jacobian, tangents)
        corner += _summed(rows[..., d:], rows[..., d:])
        if observation.frame_reach:
            bands, couplings = _across_frames(differentiate, jacobian, tangents, rows[..., d:])
            blocks += bands
            border += couplings
        else:
            products = _inner(rows, rows[..., :d])
            blocks = blocks.at[:, :d].add(products[:, :d])
            border += products[:, d:]

    turns = [
        band[..., None, None] * _transport(shift(body.rotations, k), body.rotations)
        for k, band in enumerate(difference_bands(stiffness.rotations))
    ]
    turns = [jnp.pad(turn, ((0, 0), (0, 1), (0, 0), (0, 0))) for turn in turns]  # the translation is a last joint
    turns[0] += _RIDGE * jnp.eye(3)[None, None]
    each = np.arange(count + 1)
    blocks = blocks.reshape(frames, -1, count + 1, 3, count + 1, 3)
    blocks = blocks.at[:, :, each, :, each].add(jnp.moveaxis(jnp.stack(turns, 1), 2, 0))
    return Curvature(blocks.reshape(frames, -1, d, d), border, corner + _RIDGE * jnp.eye(len(corner)))


def _across_frames(
    differentiate: Callable[..., Array], jacobian: Posed, tangents: Any, common: Float[Array, "frames rows s"]
) -> tuple[Float[Array, "frames 3*d d"], Float[Array, "frames s d"]]:
    """The bands and the border of residuals that read the frames on either side of their own.

    No residual reads two frames that are three apart, so three passes tell all derivatives apart.
    """
    frames, _, s = common.shape
    frame = np.arange(frames)

    def of_every_third(first: Array) -> Array:
        moves = (frame % 3 == first)[:, None, None, None]
        chosen = {name: moves * getattr(jacobian, name) for name in ("joints", "orientations", "rotations")}
        return differentiate(dataclasses.replace(jacobian, **chosen), tangents)[..., :-s]

    passes = jax.vmap(of_every_third)(jnp.arange(3))
    by_lag = {lag: passes[(frame + lag) % 3, frame] for lag in (-1, 0, 1)}  # of row t, with respect to frame t + lag
    bands = [
        sum(shift(_inner(by_lag[lag + k], by_lag[lag]), -lag) for lag in range(-1, 2 - k)) for k in range(len(by_lag))
    ]
    border = sum(shift(_inner(common, rows), -lag) for lag, rows in by_lag.items())
    return jnp.concatenate(bands, 1), jnp.asarray(border)


def _inner(a: Float[Array, "frames rows m"], b: Float[Array, "frames rows n"]) -> Float[Array, "frames m n"]:
    return jnp.einsum("trm,trn->tmn", a, b)


def _summed(a: Float[Array, "frames rows m"], b: Float[Array, "frames rows n"]) -> Float[Array, "m n"]:
    return a.reshape(-1, a.shape[-1]).T @ b.reshape(-1, b.shape[-1])


def _transport(a: Float[Array, "... 4"], b: Float[Array, "... 4"]) -> Float[Array, "... 3 3"]:
    """Inner products of the body-frame tangents at `a` and at `b`, as vectors beside the unit quaternions."""
    between = geometry.multiply(geometry.inverse(a), b)
    w, x, y, z = jnp.unstack(jnp.where(between[..., :1] < 0, -between, between), axis=-1)
    return jnp.stack([w, -z, y, z, w, -x, -y, x, w], -1).reshape(*w.shape, 3, 3)
