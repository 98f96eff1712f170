"""Levenberg-Marquardt steps on one stage's energy."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxlie import SO3
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry, optim
from nrmf_jax.arrays import AnyArray
from nrmf_jax.fitting.solve.cost import DataTerm
from nrmf_jax.fitting.solve.energy import StageConstants, Stiffness, prior_energy
from nrmf_jax.fitting.solve.problem import Path, Problem, Unknowns, pose
from nrmf_jax.fitting.weights import Weights
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import cond, program, scan

_FIRST_DAMPING, _LEAST_DAMPING = np.float32(1e-3), 2e-6  # as shares of the diagonal; less would be lost to float32
_AFTER_GOOD, _AFTER_BAD, _AFTER_SINGULAR = 1 / 8, 30, 100  # factors on the damping after such a step
_BACKTRACK = 0.3  # the share of a bad step to try next
_ROUNDING = 1e-6  # of the cost
_CONVERGED = 0.05  # the share of the cost under which a predicted decrease counts as convergence


class StageProblem(NamedTuple):
    """One fixed energy, and where its minimisation starts.

    Attributes:
      prior: Without the networks that `constants` came from.
      origin: The joints at `start`.
    """

    prior: Prior
    data: DataTerm
    constants: StageConstants
    start: Unknowns
    origin: Float[Array, "frames joints 3"]
    cost_tolerance: Float[AnyArray, ""]
    step_tolerance: Float[AnyArray, ""]


class Solution(NamedTuple):
    """The best state found, which is finite if the first was; and how it was reached."""

    unknowns: Unknowns
    cost: Float[AnyArray, ""] = np.float32(np.inf)
    mean_residual: Float[AnyArray, ""] = np.float32(0)
    steps: Int[AnyArray, ""] = np.int32(0)
    converged: Bool[AnyArray, ""] = np.False_


class _Search(NamedTuple):
    best: Solution
    trial: Unknowns
    predicted: AnyArray = np.float32(np.inf)  # the decrease from the best to the trial, by the quadratic model
    damping: AnyArray = _FIRST_DAMPING
    running: AnyArray = np.True_


class _PriorTerm(NamedTuple):
    cost: Float[Array, ""]
    gradient: tuple[Path, Float[Array, "joints-1 3"]]
    stiffness: Stiffness


def minimise(stage: StageProblem, max_steps: int) -> Solution:
    """Take steps until one is predicted to gain little."""
    # The prior's program is shown no observations, so that all kinds of evidence share it.
    problem = stage.data.problem._replace(observations=())

    def step(search: _Search, more: AnyArray) -> _Search:
        path, shared = search.trial
        term = _evaluate_prior(stage.prior, problem, stage.constants, stage.data.weights, path, shared.offsets)
        return _advance(stage.data, stage.origin, stage.cost_tolerance, stage.step_tolerance, term, search, more)

    def step_if_running(search: _Search, more: AnyArray) -> tuple[_Search, None]:
        return cond(search.running, functools.partial(step, more=more), search), None

    # The first pass evaluates the start, so there is one more than there are steps.
    first = _Search(Solution(stage.start), stage.start)
    return scan(step_if_running, first, np.arange(max_steps + 1) < max_steps)[0].best


def usual_damping(step: Int[Array, ""]) -> Float[Array, ""]:
    """That of this step of a stage, if all before it were good."""
    return jnp.maximum(_FIRST_DAMPING * _AFTER_GOOD**step, _LEAST_DAMPING)


@program
def _evaluate_prior(
    prior: Prior, problem: Problem, constants: StageConstants, weights: Weights, path: Path, offsets: Array
) -> _PriorTerm:
    def energy(unknowns: tuple[Path, Array]) -> tuple[Array, Stiffness]:
        return prior_energy(prior, problem, constants, weights, pose(prior.skeleton, *unknowns, problem.fps))

    (value, stiffness), gradient = jax.value_and_grad(energy, has_aux=True)((path, offsets))
    return _PriorTerm(value, gradient, stiffness)


@program
def _advance(
    data: DataTerm,
    origin: Float[Array, "frames joints 3"],
    cost_tolerance: Float[Array, ""],
    step_tolerance: Float[Array, ""],
    prior: _PriorTerm,
    search: _Search,
    more: Bool[Array, ""],
) -> _Search:
    """Judge the trial. If it is better, take it and plan the next; if not, shorten its step."""
    trial, valid = search.trial, data.problem.valid
    (cost, evaluation), (along, common) = jax.value_and_grad(data.cost, has_aux=True)(trial)
    along, offsets = optax.tree.add((along, common.offsets), prior.gradient)
    gradient = along, common._replace(offsets=offsets)
    cost += prior.cost

    def plan(_: Any) -> tuple[Unknowns, Array, Array]:
        curvature = data.curvature(trial[1], evaluation, prior.stiffness)
        newton = optim.gauss_newton()
        step = newton.update(gradient, newton.init(trial), trial, curvature=curvature, damping=search.damping)[0]
        predicted = -0.5 * optax.tree.vdot(gradient, step)
        solved = jnp.isfinite(predicted)
        step = jax.tree.map(lambda part: jnp.where(solved, part, 0), step)
        eased = jnp.maximum(_AFTER_GOOD * search.damping, _LEAST_DAMPING)
        damping = jnp.where(solved, eased, _AFTER_SINGULAR * search.damping)
        return step, jnp.where(solved, jnp.abs(predicted), jnp.inf), damping

    better = cost <= search.best.cost * (1 + _ROUNDING)  # false for NaN
    scale = jnp.where(better, cost, search.best.cost) + valid.sum()
    done = (~more | (search.predicted < cost_tolerance * scale)) & better
    shorter = optax.tree.scale(_BACKTRACK, optax.tree.sub(trial, search.best.unknowns))
    backtrack = shorter, jnp.where(better, 1, _BACKTRACK) * search.predicted, _AFTER_BAD * search.damping
    step, predicted, damping = cond(better & ~done, plan, backtrack)

    is_step = jnp.isfinite(search.best.cost)
    moved = jnp.mean(geometry.safe_norm(evaluation.body.joints - origin), where=valid[:, None])
    steps = search.best.steps + is_step
    accepted = Solution(trial, cost, evaluation.mean_residual, steps, is_step & (moved < step_tolerance))
    best = optax.tree.where(better, accepted, search.best)
    best = best._replace(converged=jnp.isfinite(best.cost) & (best.converged | (predicted < _CONVERGED * scale)))
    path, shared = optax.apply_updates(best.unknowns, step)
    trial = path._replace(rotations=SO3(geometry.normalize(path.rotations.wxyz))), shared
    return _Search(best, trial, predicted, damping, ~done)
