"""The terms of a fit other than its observations, each with a bound on its curvature.

Every term is a weight on the position or rotation of single joints, or on their first or second differences in time.
So the curvature of all of them is a few numbers per joint and frame, whatever the number of terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.fitting.core.observation import Posed
from nrmf_jax.fitting.core.problem import Problem, Weights
from nrmf_jax.prior.model import Prior, State, states


class Stiffness(NamedTuple):
    """Weights on differences of order 0, 1 and 2. Each has as many rows as there are such differences."""

    joints: tuple[Float[Array, "_ joints 3"], ...]
    rotations: tuple[Float[Array, "_ joints"], ...]


class Beliefs(NamedTuple):
    """What is read off the motion once per stage and then held, so that the stage has one fixed energy."""

    conditions: State
    contacts: Float[Array, "frames contacts"]
    root_steps: Float[Array, "frames 3"]


def read_beliefs(prior: Prior, problem: Problem, rotations: Float[Array, "frames joints 4"]) -> Beliefs:
    """The fields' conditions and the heads' predictions."""
    state = states(rotations[:, 1:], problem.fps)
    known = problem.anchor.contacts
    if prior.heads is None:
        return Beliefs(state, jnp.nan_to_num(known), jnp.zeros((len(rotations), 3)))
    root = prior.infer_root(state.pose, state.velocity)
    touching = jnp.where(jnp.isnan(known), jax.nn.sigmoid(root.contact_logits), known)
    return Beliefs(state, touching, geometry.rotate(rotations[:, 0], root.velocity) / problem.fps)


def prior_energy(
    prior: Prior, problem: Problem, beliefs: Beliefs, weights: Weights, body: Posed
) -> tuple[Float[Array, ""], Stiffness]:
    """The energy of the anchor, smoothness, fields and contacts, and the stiffness that bounds its curvature."""
    valid, anchor = problem.valid, problem.anchor
    steps = geometry.relative(body.rotations[:-1], body.rotations[1:])
    bends = jnp.diff(steps, axis=0)

    # Springs: (order, weight, stretch).
    miss, sure = body.joints - anchor.joints, anchor.joint_spread[..., None] ** -2
    on_joints = [
        (0, weights.anchor * sure, miss),
        (1, weights.anchor_velocity * jnp.minimum(sure[1:], sure[:-1]), jnp.diff(miss, axis=0)),
        (2, weights.anchor_acceleration * jnp.minimum(sure[2:], sure[:-2]), jnp.diff(miss, 2, axis=0)),
        (1, weights.joint_velocity, jnp.diff(body.joints, axis=0)),
        (2, weights.joint_acceleration, jnp.diff(body.joints, 2, axis=0)),
        *_ground_springs(prior, problem, beliefs, weights, body.joints),
    ]
    turned = geometry.relative(anchor.rotations, body.rotations)
    on_rotations = [
        (0, weights.anchor_rotation * anchor.rotation_spread[..., None] ** -2, turned),
        (1, weights.rotation_velocity, steps),
        (2, weights.rotation_acceleration, bends),
    ]
    joint_energy, joints = _add_springs(on_joints, valid)
    energy, rotations = _add_springs(on_rotations, valid)

    # The Hessian of half a squared distance is at most the identity, in the field's units.
    pose, velocity, _ = beliefs.conditions
    fields = (
        (weights.pose_field, (body.rotations[:, 1:],)),
        (weights.velocity_field, (pose[1:], steps[:, 1:] * problem.fps)),
        (weights.acceleration_field, (pose[1:-1], velocity[1:-1], bends[:, 1:] * problem.fps**2)),
    )
    for order, (weight, inputs) in enumerate(fields[: len(prior.fields)]):
        per_frame = weight * valid[order:]
        energy += 0.5 * jnp.sum(per_frame * prior.l2_distance(prior.distance(*inputs)) ** 2)
        bound = jnp.pad((problem.fps**order / prior.unit(order)) ** 2, ((1, 0), (0, 0)))
        rotations[order] += per_frame[:, None, None] * bound[None]
    return energy + joint_energy, Stiffness(tuple(joints), tuple(stiffness[..., 0] for stiffness in rotations))


def _ground_springs(prior: Prior, problem: Problem, beliefs: Beliefs, weights: Weights, joints: Array) -> list[tuple]:
    count = joints.shape[1]
    steps = jnp.diff(joints, axis=0)
    is_root = (np.arange(count) == 0)[None, :, None]
    springs = [(1, weights.root_motion * is_root, steps - beliefs.root_steps[1:, None])] if prior.heads else []
    if not human.is_human(prior.skeleton):
        return springs

    spread_out = np.eye(count, dtype=np.float32)[contacts.JOINTS]
    touching = jnp.zeros(joints.shape[:2]).at[:, contacts.JOINTS].set(beliefs.contacts**2)[..., None]
    vertical = jnp.isfinite(problem.floor) * np.array([[[0, 1, 0]]], np.float32)
    height = joints - jnp.nan_to_num(problem.floor)
    hovering = height - (contacts.HEIGHTS @ spread_out)[None, :, None]
    sunk = height - CLEARANCE[None, :, None]
    return [
        *springs,
        (1, weights.contact * touching[1:] * touching[:-1], steps),
        (0, weights.contact_height * touching * vertical * (hovering > 0), hovering),
        (0, weights.floor * vertical * (sunk < 0), sunk),
    ]


# How far a joint's centre stays above the floor that the flesh around it rests on.
CLEARANCE = human.per_joint(0.02, foot=0.005)


def _add_springs(springs: list[tuple], valid: Array) -> tuple[Array, list[Array]]:
    energy, totals = jnp.zeros(()), [jnp.zeros(())] * 3
    for order, weight, stretch in springs:
        weight = jnp.broadcast_to(weight * valid[order:, None, None], stretch.shape)
        energy += 0.5 * jnp.sum(weight * stretch**2)
        totals[order] += weight
    return energy, totals
