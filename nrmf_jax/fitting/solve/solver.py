"""The stages of a fit on one window."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from nrmf_jax.arrays import AnyArray
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.fitting.solve.cost import DataTerm
from nrmf_jax.fitting.solve.energy import StageConstants, read_stage_constants
from nrmf_jax.fitting.solve.problem import Path, Problem, Shared, pose
from nrmf_jax.fitting.solve.steps import Solution, Stage, minimise
from nrmf_jax.fitting.weights import Solver, Weights
from nrmf_jax.prior.integration import integrate
from nrmf_jax.prior.model import Prior, states
from nrmf_jax.programs import cond, indexable, program, scan


class Stages(NamedTuple):
    """The weights of each stage, and whether it runs even after convergence."""

    weights: Weights
    needed: Bool[AnyArray, " stages"]


def solve(prior: Prior, problem: Problem, shared: Shared, stages: Stages, solver: Solver) -> Solution:
    """Minimise the energy, starting from the problem's anchor and these shared unknowns."""
    without_observations = problem._replace(observations=())
    fields = dataclasses.replace(prior, motion=None)
    tolerances = np.float32(solver.cost_tolerance), np.float32(solver.step_tolerance)

    def run(before: Solution, weights: Weights) -> Solution:
        path, own = before.unknowns
        if solver.rollout:
            path = _roll_out(prior, path, problem.fps)
        constants, origin = _begin_stage(prior, without_observations, weights, path, own.offsets)
        data = DataTerm(prior.skeleton, problem, shared, weights)
        after = minimise(Stage(fields, data, constants, (path, own), origin, *tolerances), solver.max_steps)
        return after._replace(steps=indexable(before.steps) + indexable(after.steps))

    def run_if_wanted(before: Solution, stage: Stages) -> tuple[Solution, None]:
        wanted = stage.needed | ~indexable(before.converged)
        return cond(wanted, lambda before: run(before, stage.weights), before), None

    first = Solution((_place(prior.skeleton, without_observations, shared.offsets), shared))
    return scan(run_if_wanted, first, stages)[0]


@program
def _place(skeleton: Skeleton, problem: Problem, offsets: Array) -> Path:
    """The anchor's rotations, placed so that the joints it is surest of are where it says."""
    anchor = problem.anchor
    path = Path(SO3(anchor.rotations), anchor.joints[:, 0])
    precision = anchor.joint_spread[..., None] ** -2
    miss = anchor.joints - pose(skeleton, path, offsets, problem.fps).joints
    return path._replace(translation=path.translation + jnp.sum(precision * miss, 1) / (precision.sum(1) + 1e-12))


@program
def _begin_stage(
    prior: Prior, problem: Problem, weights: Weights, path: Path, offsets: Array
) -> tuple[StageConstants, Float[Array, "frames joints 3"]]:
    body = pose(prior.skeleton, path, offsets, problem.fps)
    return read_stage_constants(prior, problem, weights, body), body.joints


@program
def _roll_out(prior: Prior, path: Path, fps: Array) -> Path:
    state = states(path.rotations.wxyz[:, 1:], fps)
    rolled = integrate(prior, state.pose[0], state.velocity[0], state.acceleration, fps=fps)
    return path._replace(rotations=SO3(path.rotations.wxyz.at[:, 1:].set(rolled.pose)))
