"""Several plausible poses that each meet the same partial targets (NRDF, section 5.3)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.arrays import in_float32, is_traced, numbers, single
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.marker_sets import Sites, joint_sites, marker_sites, recognise
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.observation import Observation, Posed
from nrmf_jax.fitting.pipeline import fit
from nrmf_jax.fitting.sources.markers import place
from nrmf_jax.fitting.start import Start, best_rotation, say_in_root
from nrmf_jax.fitting.weights import POSING, Solver, Weights
from nrmf_jax.prior.inputs import not_negative
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.projection import project_pose
from nrmf_jax.programs import program

SPREAD = 0.7  # radians
_SOLVER = Solver(max_steps=6, cost_tolerance=0.0, pad_to=1)
_RAMP = (0.003, 0.1, 1.0)  # the targets' weight in each stage, so that limbs are drawn to them through plausible poses
_JOINT_NOISE, _MARKER_NOISE = 0.005, 0.015  # metres


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Poses:
    """The result of `solve_pose`, with a leading axis of solutions.

    Attributes:
      rotations: Parent-relative `wxyz` quaternions; the first is the root's orientation.
      joints: World positions; the first is the root's translation.
      residual: The mean distance from the targets, in metres.
      converged: Whether more steps would have changed little.
    """

    rotations: Float[Array, "count joints 4"]
    joints: Float[Array, "count joints 3"]
    residual: Float[Array, " count"]
    converged: Bool[Array, " count"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Targets(Observation):
    """Finite places for sites to reach, each weighted by one over its tolerance."""

    per_frame: ClassVar = ("positions", "weights")
    positions: Float[Array, "frames sites 3"]
    weights: Float[Array, "frames sites"]
    sites: Sites

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames sites 3"]:
        return (place(self.sites, body) - self.positions) * self.weights[..., None]


@in_float32
def solve_pose(
    prior: Prior,
    key: PRNGKeyArray,
    targets: Float[ArrayLike, "targets 3"],
    *,
    labels: Sequence[str] | None = None,
    count: int = 8,
    skeleton: Skeleton | None = None,
    spread: float = SPREAD,
) -> Poses:
    """Find `count` different, plausible poses that reach the targets. Works under `jit` and `vmap`.

    Args:
      prior: From `load_prior`.
      key: Draws the starts.
      targets: Positions in metres with Y up, NaN where free.
      labels: What each target is: one of `prior.skeleton.names`, or a marker such as "LFIN". By default, every joint.
      count: The number of solutions.
      skeleton: The body's proportions, which are kept. By default the prior's.
      spread: How far the starts stray from the mean pose, in radians at the liveliest joint. More is more diverse.

    Raises:
      InputError: A shape or label is wrong, or there is no target. Values are checked only outside `jit`.
    """
    skeleton, targets = prior.skeleton if skeleton is None else skeleton, numbers(targets, "targets")
    if skeleton.parents != prior.skeleton.parents:
        raise InputError("the skeleton is not the prior's tree; use prior.skeleton.with_offsets")
    sites = find_sites(skeleton, skeleton.names if labels is None else labels)
    if np.shape(targets) != (len(sites.carriers), 3):
        raise InputError(
            f"the targets have shape {np.shape(targets)}; give ({len(sites.carriers)}, 3), or vmap for more"
        )
    not_negative(spread, "spread")
    if count < 1:
        raise InputError(f"`count` is {count}; ask for at least one solution")
    if not is_traced(targets) and not np.isfinite(targets).all(-1).any():
        raise InputError("every target is NaN; give at least one position")
    starts = draw_starts(prior, jax.random.split(key, count), spread, True)
    return solve_from(prior, starts, *single((targets, sites, skeleton.offsets, POSING)))


def find_sites(skeleton: Skeleton, labels: Sequence[str]) -> Sites:
    """The joints or markers with these names."""
    joints, rows = joint_sites(len(skeleton.names)), []
    for label in labels:
        if label in skeleton.names:
            rows.append([column[skeleton.names.index(label)] for column in joints])
        elif human.is_human(skeleton) and (found := recognise(label)):
            rows.append([column[0] for column in marker_sites([found[1]])])
        else:
            raise InputError(f"{label!r} is no joint or known marker; use a name such as {skeleton.names[-1]!r}")
    if not rows:
        raise InputError("there are no labels; give at least one")
    return Sites(*(np.array(column) for column in zip(*rows, strict=True)))


@program
def draw_starts(prior: Prior, keys: PRNGKeyArray, spread: float, project: bool) -> Float[Array, "count joints 4"]:
    """Upright poses that face anywhere: noise about the mean pose, projected onto the plausible set if asked."""
    liveliness = prior.unit(1) / prior.unit(1).max()
    noise = jax.vmap(lambda key: jax.random.normal(key, (len(liveliness) + 1, 3)))(keys)
    poses = geometry.retract(prior.statistics.mean_pose[None], spread * liveliness[None] * noise[:, 1:])
    heading = geometry.exp(jnp.arctan2(noise[:, :1, :1], noise[:, :1, 1:2]) * np.asarray([[[0, 1, 0]]], np.float32))
    return jnp.concatenate([heading, jnp.where(project, project_pose(prior, poses).pose, poses)], 1)


@program
def solve_from(
    prior: Prior, starts: Float[Array, "count joints 4"], targets: Array, sites: Sites, offsets: Array, weights: Weights
) -> Poses:
    """One solution from each start, which also holds it lightly."""
    seen = jnp.isfinite(targets).all(-1)
    origin = jnp.where(seen[:, None], targets, 0).sum(0, keepdims=True) / jnp.maximum(seen.sum(), 1)
    targets = jnp.where(seen[:, None], targets - origin, 0)
    observation = Targets(
        targets[None], seen[None] / jnp.where(sites.spreads > 0, _MARKER_NOISE, _JOINT_NOISE)[None], sites
    )
    stages = [weights.replace(data=share * weights.data) for share in _RAMP]
    skeleton, fields = prior.skeleton.with_offsets(offsets), dataclasses.replace(prior, motion=None)

    def from_start(rotations: Array) -> Poses:
        rotations, joints = _align(skeleton, rotations, sites, targets, seen)
        start = Start(motion=Motion(skeleton, rotations[None], joints[:1], prior.config.fps), rotation_spread=1.0)
        options: dict[str, Any] = {"weights": stages, "solver": _SOLVER, "start": start}
        result = fit(fields, observation, fps=prior.config.fps, floor=None, body=skeleton, **options)
        motion = result.motion
        joints, orientations = forward_kinematics(skeleton, motion.rotations, motion.translation)
        body = Posed(joints, orientations, jnp.asarray(motion.rotations), offsets)
        error = jnp.sum(seen * geometry.safe_norm(place(sites, body)[0] - targets)) / jnp.maximum(seen.sum(), 1)
        return Poses(body.rotations[0], body.joints[0] + origin, error, result.converged)

    return jax.vmap(from_start)(starts)


def _align(skeleton: Skeleton, rotations: Array, sites: Sites, targets: Array, seen: Array) -> tuple[Array, Array]:
    """Turn and move a pose onto the targets nearest the root, by Kabsch's method. It leans towards staying upright."""
    joints, orientations = forward_kinematics(skeleton, rotations, jnp.zeros(3))
    points = place(sites, Posed(joints[None], orientations[None], rotations[None], jnp.asarray(skeleton.offsets)))[0]
    weights = seen * jnp.asarray(say_in_root(skeleton.parents))[sites.carriers]
    weights /= weights.sum() + 1e-12
    source, goal = (weights @ points)[None], (weights @ targets)[None]
    turn = best_rotation((weights[:, None] * (targets - goal)).T @ (points - source))
    placed = goal + geometry.rotate(turn[None], joints - source)
    return rotations.at[0].set(geometry.multiply(turn, rotations[0])), placed
