"""Levenberg-Marquardt on one window, stage after stage, as one XLA program."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry, optim
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.fitting.core.curvature import assemble
from nrmf_jax.fitting.core.energy import Beliefs, prior_energy, read_beliefs
from nrmf_jax.fitting.core.observation import Observation, Posed
from nrmf_jax.fitting.core.problem import Path, Problem, Shared, Weights
from nrmf_jax.prior.integration import integrate
from nrmf_jax.prior.model import Prior, states

Unknowns = tuple[Path, Shared]
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 2e-6
_TOLERANCE = 0.02  # converged: the last step promised less than this share of the energy


class Solution(NamedTuple):
    """The best state found. It is finite if the first state was."""

    path: Path
    shared: Shared
    energy: Float[Array, ""]
    converged: Bool[Array, ""]


class _Search(NamedTuple):
    best: Unknowns
    energy: Array
    step: Unknowns
    promise: Array
    damping: Array


@functools.partial(jax.jit, static_argnames=("steps", "rollout"))
@jax.default_matmul_precision("highest")
def solve(
    prior: Prior,
    problem: Problem,
    shared: Shared,
    stages: Weights,
    *,
    steps: int,
    rollout: bool = False,
    start: Unknowns | None = None,
) -> Solution:
    """Minimise the energy, starting from the problem's anchor.

    Args:
      prior: Its fields, heads and tree.
      problem: The observations and the anchor.
      shared: First values of the unknowns that all frames share; their offsets are also the anchor for those.
      stages: Weights with a leading axis of stages.
      steps: Steps in each stage.
      rollout: Begin each stage by rebuilding the poses from their accelerations with the RMF-Integrator.
      start: Where to begin instead of the anchor.
    """

    def run_stage(unknowns: Unknowns, weights: Weights) -> tuple[Unknowns, tuple[Array, Array]]:
        if rollout:
            unknowns = _roll_out(prior, unknowns[0], problem.fps), unknowns[1]
        beliefs = read_beliefs(prior, problem, unknowns[0].rotations.wxyz)
        advance = jax.checkpoint(functools.partial(_advance, prior, problem, shared, beliefs, weights))
        infinity, damping = jnp.full((), jnp.inf), jnp.full((), _FIRST_DAMPING)
        search = _Search(unknowns, infinity, optax.tree.zeros_like(unknowns), infinity, damping)
        search = jax.lax.scan(advance, search, jnp.arange(steps + 1) < steps)[0]
        return search.best, (search.energy, search.promise)

    start = start or (_start(prior, problem, shared), shared)
    (path, found), (energies, promises) = jax.lax.scan(run_stage, start, stages)
    converged = jnp.isfinite(energies[-1]) & (promises[-1] < _TOLERANCE * (energies[-1] + problem.valid.sum()))
    return Solution(path, found, energies[-1], converged)


def _advance(
    prior: Prior, problem: Problem, first: Shared, beliefs: Beliefs, weights: Weights, search: _Search, more: Array
) -> tuple[_Search, None]:
    """Try the pending step. If it is better, take it and plan the next; if not, shorten it."""
    path, shared = optax.apply_updates(search.best, search.step)
    trial = path._replace(rotations=SO3(geometry.normalize(path.rotations.wxyz))), shared
    regularisers = functools.partial(_regularisers, problem, first, weights)

    def evaluate(unknowns: Unknowns) -> tuple[Array, tuple]:
        body = pose(prior, *unknowns)
        energy, stiffness = prior_energy(prior, problem, beliefs, weights, body)
        point_weights = []
        for observation, own in zip(problem.observations, unknowns[1].unknowns, strict=True):
            cost, weight = _robust_cost(observation, body, own, weights, problem.valid)
            energy += cost
            point_weights.append(weight)
        return energy + 0.5 * jnp.sum(regularisers(unknowns[1]) ** 2), (body, stiffness, point_weights)

    (energy, (body, stiffness, point_weights)), gradient = jax.value_and_grad(evaluate, has_aux=True)(trial)

    def plan() -> _Search:
        flat, unravel = ravel_pytree(shared)
        rows = jax.jacfwd(lambda flat: regularisers(unravel(flat)))(flat)
        observed = list(zip(problem.observations, point_weights, strict=True))
        curvature = assemble(prior.skeleton.parents, body, shared, stiffness, observed, rows.T @ rows)
        newton = optim.gauss_newton()
        step = newton.update(gradient, newton.init(trial), trial, curvature=curvature, damping=search.damping)[0]
        promise = -0.5 * optax.tree.vdot(gradient, step)
        solved = jnp.isfinite(promise)
        step = jax.tree.map(lambda part: jnp.where(solved, part, 0), step)
        damping = jnp.where(solved, jnp.maximum(search.damping / 8, _LEAST_DAMPING), 100 * search.damping)
        return _Search(trial, energy, step, jnp.where(solved, jnp.abs(promise), jnp.inf), damping)

    def keep_or_retreat() -> _Search:
        shorter = jax.tree.map(lambda part: 0.3 * part, search.step)
        retreat = search._replace(step=shorter, promise=0.3 * search.promise, damping=30 * search.damping)
        return optax.tree.where(better, search._replace(best=trial, energy=energy), retreat)

    better = energy <= search.energy * (1 + 1e-6)  # false for NaN
    return jax.lax.cond(better & more, plan, keep_or_retreat), None


def pose(prior: Prior, path: Path, shared: Shared) -> Posed:
    """The body that the unknowns describe."""
    offsets = jnp.pad(shared.offsets, ((1, 0), (0, 0)))
    joints, orientations = forward_kinematics(
        prior.skeleton.with_offsets(offsets), path.rotations.wxyz, path.translation
    )
    return Posed(joints, orientations, path.rotations.wxyz, offsets)


def _robust_cost(observation: Observation, body: Posed, own: object, weights: Weights, valid: Array) -> tuple:
    """An observation's energy, and each point's weight in iteratively reweighted least squares."""
    squares = jnp.sum(observation.residuals(body, own) ** 2, -1) / weights.leniency**2
    cost, slope = jax.jvp(observation.loss, (squares,), (jnp.ones_like(squares),))
    scale = weights.data * valid[:, None]
    return jnp.sum(scale * cost) * weights.leniency**2, 2 * scale * jnp.maximum(slope, 0) + 1e-12


def _regularisers(problem: Problem, first: Shared, weights: Weights, shared: Shared) -> Float[Array, " n"]:
    moved = ravel_pytree(shared)[0] - ravel_pytree(first)[0]
    is_offset = jnp.arange(len(moved)) < shared.offsets.size
    offsets = jnp.pad(shared.offsets, ((1, 0), (0, 0)))
    own = [o.regularisers(offsets, u) for o, u in zip(problem.observations, shared.unknowns, strict=True)]
    return jnp.concatenate([jnp.sqrt(problem.hold + weights.offsets * is_offset + 1e-12) * moved, *own])


def _start(prior: Prior, problem: Problem, shared: Shared) -> Path:
    """The anchor's rotations, placed so that the joints it is surest of are where it says."""
    anchor = problem.anchor
    path = Path(SO3(anchor.rotations), anchor.joints[:, 0])
    sure = anchor.joint_spread[..., None] ** -2
    miss = anchor.joints - pose(prior, path, shared).joints
    return path._replace(translation=path.translation + jnp.sum(sure * miss, 1) / (sure.sum(1) + 1e-6))


def _roll_out(prior: Prior, path: Path, fps: Array) -> Path:
    state = states(path.rotations.wxyz[:, 1:], fps)
    # The first frame's velocity is the second's, so nothing accelerates between them.
    rolled = integrate(prior, state.pose[0], state.velocity[0], state.acceleration.at[0].set(0), fps=fps)
    return path._replace(rotations=SO3(path.rotations.wxyz.at[:, 1:].set(rolled.pose)))
