"""A fixed-lag smoother: Gauss-Newton steps on the fit's energy over the newest frames, with the oldest held."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxlie import SO3
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry, optim
from nrmf_jax.fitting.live.history import HELD
from nrmf_jax.fitting.observation import FREE
from nrmf_jax.fitting.solve.cost import DataTerm
from nrmf_jax.fitting.solve.energy import prior_energy, read_stage_constants
from nrmf_jax.fitting.solve.problem import Anchor, Path, Problem, Shared, Unknowns, pose
from nrmf_jax.fitting.weights import Weights
from nrmf_jax.prior.model import Prior

_DAMPING = 5e-5  # as a share of the diagonal
_LONGEST_TURN = 0.5  # radians in one step, since no step is ever taken back
_ADRIFT, _ADRIFT_SPREADS = 0.1, 3.0  # metres beyond so many spreads, from which a path has lost its anchor
_BONE_INFORMATION = 0.3  # what one frame tells of a bone, beside the precision of its ends
_WIDEST_SPREAD = 0.5  # metres
_USUAL_SPREAD, _TEMPERING = 0.015, 0.53  # metres, and the power by which spreads are drawn towards that


class Estimate(NamedTuple):
    """What the smoother carries from frame to frame.

    Attributes:
      path: Of the frames that it saw last.
      shared: The bones and the observations' own unknowns.
      frames: That these rest on.
      sightings: For each bone, those of them in which both of its ends were seen.
    """

    path: Path
    shared: Shared
    frames: Float[Array, ""]
    sightings: Float[Array, " joints-1"]

    def remembering(self, most: float) -> "Estimate":
        """As if it rested on no more than so many frames."""
        return self._replace(frames=jnp.minimum(self.frames, most), sightings=jnp.minimum(self.sightings, most))


def advanced(path: Path, elapsed: Int[Array, ""]) -> Path:
    """So many frames later, standing still after its last."""
    frames = len(path.translation)
    return jax.tree.map(lambda leaf: leaf[jnp.minimum(jnp.arange(frames) + elapsed, frames - 1)], path)


def smooth(
    prior: Prior,
    problem: Problem,
    weights: Weights,
    before: Estimate,
    precision: Float[Array, "frames joints"],
    elapsed: Int[Array, ""],
    afresh: Bool[Array, ""],
    steps: int,
) -> Estimate:
    """The estimate `elapsed` frames later, given the `precision` of the observations' guess at the joints."""
    # An anchor that no position has placed is somewhere near the origin, and only its steps mean anything.
    placed = (precision.max() > 0) | (problem.anchor.joint_spread.min() < FREE)
    spread = jnp.where(placed, _tempered(problem.anchor.joint_spread), FREE)
    problem = problem._replace(anchor=problem.anchor._replace(joint_spread=spread))
    anchor, skeleton = problem.anchor, prior.skeleton
    bones = anchor.offsets[:, 1:].mean(0)
    shared = before.shared._replace(offsets=jnp.where(before.frames > 0, before.shared.offsets, bones))
    path = _warm_start(anchor, advanced(before.path, elapsed), elapsed)
    adrift = placed & _is_adrift(anchor, pose(skeleton, path, shared.offsets, problem.fps).joints)
    anchored = Path(SO3(anchor.rotations), anchor.joints[:, 0])
    path = optax.tree.where(afresh | adrift | (elapsed >= len(precision)), anchored, path)
    data = DataTerm(skeleton, problem, shared._replace(offsets=bones), weights)

    # Past frames hold the shared unknowns by what they told of them, which makes each a running mean.
    ends = jnp.minimum(precision[:, 1:], precision[:, np.array(skeleton.parents[1:])])[HELD:]
    told = weights.offsets * before.frames + _BONE_INFORMATION * before.sightings * ends.max(0) * len(ends)
    origin, size = ravel_pytree(shared)[0], shared.offsets.size

    def step(unknowns: Unknowns, _: None) -> tuple[Unknowns, None]:
        def cost(unknowns: Unknowns) -> tuple[Array, Any]:
            value, evaluation = data.cost(unknowns)
            held = jax.lax.stop_gradient(evaluation.body)
            constants = read_stage_constants(prior, problem, weights, held, None)
            energy, stiffness = prior_energy(prior, problem, constants, weights, evaluation.body)
            return value + energy, (evaluation, stiffness)

        (along, common), (evaluation, stiffness) = jax.grad(cost, has_aux=True)(unknowns)
        bands, border, corner = data.curvature(unknowns[1], evaluation, stiffness)
        memory = jnp.concatenate([jnp.repeat(told, 3), before.frames * jnp.diag(corner)[size:]])
        flat, unravel = ravel_pytree(common)
        common = unravel(flat + memory * (ravel_pytree(unknowns[1])[0] - origin))
        curvature = optim.Curvature(bands[HELD:], border[HELD:], corner + jnp.diag(memory))

        along, free = jax.tree.map(lambda leaf: leaf[HELD:], (along, unknowns[0]))
        newton, at = optim.gauss_newton(), (free, unknowns[1])
        change = newton.update((along, common), newton.init(at), at, curvature=curvature, damping=_DAMPING)[0]
        turn = 2 * geometry.safe_norm(change[0].rotations.wxyz).max()
        share = _LONGEST_TURN / jnp.maximum(turn, _LONGEST_TURN)
        change = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(turn), share * leaf, 0), change)
        free, shared = optax.apply_updates(at, change)
        free = free._replace(rotations=SO3(geometry.normalize(free.rotations.wxyz)))
        return (jax.tree.map(lambda old, new: old.at[HELD:].set(new), unknowns[0], free), shared), None

    path, shared = jax.lax.scan(step, (path, shared), length=steps)[0]
    return Estimate(path, shared, before.frames + 1, before.sightings + (ends[-1] > 0))


def _tempered(spread: Float[Array, "frames joints"]) -> Float[Array, "frames joints"]:
    """Less extreme. What is hardly seen, such as a hidden joint or one camera's depth, would lag without the anchor."""
    return _USUAL_SPREAD * (jnp.minimum(spread, _WIDEST_SPREAD) / _USUAL_SPREAD) ** _TEMPERING


def _warm_start(anchor: Anchor, path: Path, elapsed: Int[Array, ""]) -> Path:
    """New frames move on from the last as the anchor does."""
    frames = len(path.translation)
    last = frames - 1 - elapsed
    turned = geometry.multiply(geometry.inverse(anchor.rotations[last]), path.rotations.wxyz[last])
    # Rotations that were observed are started from as they are, or a robust loss might never let them count again.
    turned = jnp.where(anchor.rotation_spread[..., None] < FREE, turned[None], geometry.identity((1, 1)))
    moved = path.translation[last] - anchor.joints[last, 0]
    new = jnp.arange(frames) > last
    return Path(
        SO3(jnp.where(new[:, None, None], geometry.multiply(anchor.rotations, turned), path.rotations.wxyz)),
        jnp.where(new[:, None], anchor.joints[:, 0] + moved[None], path.translation),
    )


def _is_adrift(anchor: Anchor, joints: Float[Array, "frames joints 3"]) -> Bool[Array, ""]:
    spread = anchor.joint_spread
    excess = jnp.maximum(geometry.safe_norm(joints - anchor.joints) - _ADRIFT_SPREADS * spread, 0)
    return ~(jnp.average(excess, weights=spread**-2) < _ADRIFT)
