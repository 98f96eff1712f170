"""The terms of a fit other than its observations (NRMF, Eqs. 13-15), each with a bound on its curvature.

Every term is a spring on the position or rotation of single joints, or on their first or second differences in time.
So the curvature of all of them is a few numbers per joint and frame, whatever the number of terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.fitting.observation import Posed
from nrmf_jax.fitting.solve.problem import Problem
from nrmf_jax.fitting.weights import Weights
from nrmf_jax.prior.model import Prior, State, states
from nrmf_jax.prior.motion_features import lever
from nrmf_jax.prior.motion_flow import Clips, displacement
from nrmf_jax.prior.temporal import blur, vigour

CLEARANCE = human.per_joint(0.02, foot=0.005)  # metres from a joint's centre to the floor that its flesh rests on
_SPEED_REACH = 3  # frames to each side over which a joint's speed is averaged


class Spring(NamedTuple):
    """Half the `weight` times the squared `stretch`, which is a difference in time of this `order`."""

    order: int
    weight: AnyArray
    stretch: Float[Array, "_ joints 3"]


class Stiffness(NamedTuple):
    """Weights on differences of order 0, 1 and 2. Each has as many rows as there are such differences."""

    joints: tuple[Float[Array, "_ joints 3"], ...]
    rotations: tuple[Float[Array, "_ joints"], ...]


class StageConstants(NamedTuple):
    """What is read off the motion once per stage and then held, so that the stage has one fixed energy.

    Attributes:
      conditions: Of the fields of velocity and acceleration.
      contacts: Probabilities.
      root_steps: The travel that the heads expect in each frame.
      joint_smoothness: From 1 for a joint at rest to 0 for a vigorous one: how far smoothness holds for it.
      rotation_smoothness: The same of its rotation.
      projected: The rotations and joints after one step of the motion field, if the prior has one.
    """

    conditions: State
    contacts: Float[Array, "frames contacts"]
    root_steps: Float[Array, "frames 3"]
    joint_smoothness: Float[Array, "frames joints 1"]
    rotation_smoothness: Float[Array, "frames joints 1"]
    projected: tuple[Float[Array, "frames joints 4"], Float[Array, "frames joints 3"]] | None


def motion_step(prior: Prior, problem: Problem, body: Posed) -> Float[Array, "frames joints+1 3"] | None:
    """The step by which the motion field, if the prior has one, would move the body towards plausible motion."""
    if prior.motion is None:
        return None
    return -displacement(prior.motion.energy, prior.statistics.mean_pose, _as_clips(prior, problem, body))[0]


def read_stage_constants(
    prior: Prior, problem: Problem, weights: Weights, body: Posed, step: Float[Array, "frames joints+1 3"] | None
) -> StageConstants:
    """What the heads, the `motion_step` and the motion's own speed say of the body as it stands."""
    state = states(body.rotations[:, 1:], problem.fps)
    skeleton = prior.skeleton.with_offsets(body.offsets)
    touching = jnp.nan_to_num(problem.anchor.contacts)
    root_steps = jnp.zeros_like(body.joints[:, 0])
    projected = None
    if prior.heads is not None:
        root = prior.infer_root(state.pose, state.velocity)
        touching += jnp.isnan(problem.anchor.contacts) * jax.nn.sigmoid(root.contact_logits)
        root_steps = geometry.rotate(body.rotations[:, 0], root.velocity) / problem.fps
    if step is not None:
        moved = _as_clips(prior, problem, body).moved(step[None])
        projected = moved.rotations[0], forward_kinematics(skeleton, moved.rotations[0], moved.translation[0])[0]

    def smoothness(tracks: Array) -> Array:
        speed = blur(jnp.sum(jnp.diff(tracks, axis=0, prepend=tracks[:1]) ** 2, -1), problem.valid, _SPEED_REACH)
        acceleration = vigour(tracks, problem.valid) ** 2
        return 1 / (1 + weights.relax_acceleration * acceleration + weights.relax_speed * speed)[..., None]

    arcs = 2 * lever(prior.skeleton) * geometry.make_continuous(body.rotations)
    return StageConstants(state, touching, root_steps, smoothness(body.joints), smoothness(arcs), projected)


def prior_energy(
    prior: Prior, problem: Problem, constants: StageConstants, weights: Weights, body: Posed
) -> tuple[Float[Array, ""], Stiffness]:
    """The energy of the anchor, smoothness, fields and contacts, and the stiffness that bounds its curvature."""
    valid, anchor = problem.valid, problem.anchor
    steps = geometry.relative(body.rotations[:-1], body.rotations[1:])
    bends = jnp.diff(steps, axis=0)

    miss, precision = body.joints - anchor.joints, anchor.joint_spread[..., None] ** -2
    on_joints = [
        Spring(0, weights.anchor * precision, miss),
        Spring(1, weights.anchor_velocity * jnp.minimum(precision[1:], precision[:-1]), jnp.diff(miss, axis=0)),
        Spring(2, weights.anchor_acceleration * jnp.minimum(precision[2:], precision[:-2]), jnp.diff(miss, 2, axis=0)),
        Spring(1, weights.joint_velocity * constants.joint_smoothness[1:], jnp.diff(body.joints, axis=0)),
        Spring(2, weights.joint_acceleration * constants.joint_smoothness[1:-1], jnp.diff(body.joints, 2, axis=0)),
        *_ground_springs(prior, problem, constants, weights, body.joints),
    ]
    turned = geometry.relative(anchor.rotations, body.rotations)
    on_rotations = [
        Spring(0, weights.anchor_rotation * anchor.rotation_spread[..., None] ** -2, turned),
        Spring(1, weights.rotation_velocity * constants.rotation_smoothness[1:], steps),
        Spring(2, weights.rotation_acceleration * constants.rotation_smoothness[1:-1], bends),
    ]
    if constants.projected is not None:
        rotations, joints = constants.projected
        on_rotations.append(Spring(0, weights.motion_rotation, geometry.relative(rotations, body.rotations)))
        on_joints.append(Spring(0, weights.motion_position, body.joints - joints))
        on_joints.append(Spring(1, weights.motion_velocity, jnp.diff(body.joints - joints, axis=0)))
    joint_energy, joint_stiffness = _total(on_joints, valid)
    energy, stiffness = _total(on_rotations, valid)

    # The Hessian of half a squared distance is at most the identity, in the field's units.
    pose, velocity, _ = constants.conditions
    fields = (
        (weights.pose_field, (body.rotations[:, 1:],)),
        (weights.velocity_field, (pose[1:], steps[:, 1:] * problem.fps)),
        (weights.acceleration_field, (pose[1:-1], velocity[1:-1], bends[:, 1:] * problem.fps**2)),
    )
    for order, (weight, inputs) in enumerate(fields[: len(prior.fields)]):
        per_frame = weight * valid[order:]
        energy += 0.5 * jnp.sum(per_frame * prior.l2_distance(prior.distance(*inputs)) ** 2)
        bound = jnp.pad((problem.fps**order / prior.unit(order)) ** 2, ((1, 0), (0, 0)))
        stiffness[order] += per_frame[:, None, None] * bound[None]
    return energy + joint_energy, Stiffness(tuple(joint_stiffness), tuple(each[..., 0] for each in stiffness))


def _as_clips(prior: Prior, problem: Problem, body: Posed) -> Clips:
    clip = Clips(
        prior.skeleton.with_offsets(body.offsets), body.rotations, body.joints[:, 0], problem.floor, problem.valid
    )
    return jax.tree.map(lambda leaf: leaf[None], clip)


def _ground_springs(
    prior: Prior, problem: Problem, constants: StageConstants, weights: Weights, joints: Array
) -> list[Spring]:
    """The root's travel; and for a human, contacts that are still (Eq. 48) and low (Eq. 49), and nothing sunk."""
    count = joints.shape[1]
    steps = jnp.diff(joints, axis=0)
    is_root = (np.arange(count) == 0)[None, :, None]
    springs = [Spring(1, weights.root_motion * is_root, steps - constants.root_steps[1:, None])] if prior.heads else []
    if not human.is_human(prior.skeleton):
        return springs

    spread_out = np.eye(count, dtype=np.float32)[contacts.JOINTS]
    touching = jnp.zeros(joints.shape[:2]).at[:, contacts.JOINTS].set(constants.contacts**2)[..., None]
    resting = jnp.zeros(joints.shape[:2]).at[:, contacts.TRUNK].set(problem.anchor.trunk_contacts**2)[..., None]
    still = touching + resting
    vertical = jnp.isfinite(problem.floor) * np.array([[[0, 1, 0]]], np.float32)
    height = joints - jnp.nan_to_num(problem.floor)
    hovering = height - (contacts.HEIGHTS @ spread_out)[None, :, None]
    sunk = height - CLEARANCE[None, :, None]
    return [
        *springs,
        Spring(1, weights.contact * still[1:] * still[:-1], steps),
        Spring(0, weights.contact_height * touching * vertical * (hovering > 0), hovering),
        Spring(0, weights.floor * vertical * (sunk < 0), sunk),
    ]


def _total(springs: list[Spring], valid: Array) -> tuple[Array, list[Array]]:
    """Their energy, and the sum of their weights for each order."""
    energy, totals = jnp.zeros(()), [jnp.zeros(())] * 3
    for order, weight, stretch in springs:
        weight = jnp.broadcast_to(weight * valid[order:, None, None], stretch.shape)
        energy += 0.5 * jnp.sum(weight * stretch**2)
        totals[order] += weight
    return energy, totals
