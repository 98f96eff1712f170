"""The stages of a fit on one window."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxlie import SO3
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax.arrays import AnyArray
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.fitting.solve.cost import DataTerm
from nrmf_jax.fitting.solve.energy import StageConstants, motion_step, read_stage_constants
from nrmf_jax.fitting.solve.implicit import Inputs, LastStage, push_forward
from nrmf_jax.fitting.solve.problem import Path, Problem, Shared, pose
from nrmf_jax.fitting.solve.steps import Solution, StageProblem, minimise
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
    path = _place(prior.skeleton, problem._replace(observations=()), shared.offsets)
    inputs = Inputs(prior, DataTerm(prior.skeleton, problem, shared, stages.weights), (path, shared))
    return _solve(inputs, stages.needed, solver)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _solve(inputs: Inputs, needed: AnyArray, solver: Solver) -> Solution:
    return _run_stages(inputs, needed, solver)[0].solution


def _solve_jvp(
    solver: Solver, primals: tuple[Inputs, AnyArray], tangents: tuple[Any, Any]
) -> tuple[Solution, Solution]:
    last, steps = _run_stages(*primals, solver)
    moving = [None if isinstance(leaf, SymbolicZero) else leaf for leaf in jax.tree.leaves(tangents[0])]
    tangent = push_forward(primals[0], moving, last, steps, max_steps=solver.max_steps)
    zeros = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), last.solution)
    return last.solution, zeros._replace(unknowns=tangent)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _run_stages(inputs: Inputs, needed: AnyArray, solver: Solver) -> tuple[LastStage, Int[AnyArray, " stages"]]:
    """Returns the last that ran, and the steps that each took."""
    prior, data, start = inputs
    problem = data.problem._replace(observations=())  # so that all kinds of evidence share the prior's programs
    fields = dataclasses.replace(prior, motion=None)
    tolerances = np.float32(solver.cost_tolerance), np.float32(solver.step_tolerance)

    def run(before: LastStage, weights: Weights, number: AnyArray) -> LastStage:
        path, shared = before.solution.unknowns
        if solver.rollout:
            path = _roll_out(prior, path, problem.fps)
        constants, origin, step = _begin_stage(prior, problem, weights, path, shared.offsets)
        stage = StageProblem(fields, data._replace(weights=weights), constants, (path, shared), origin, *tolerances)
        solution = minimise(stage, solver.max_steps)
        steps = indexable(before.solution.steps) + indexable(solution.steps)
        return LastStage(solution._replace(steps=steps), number, (path, shared), step)

    def run_if_wanted(before: LastStage, row: tuple[Weights, AnyArray, AnyArray]) -> tuple[LastStage, AnyArray]:
        weights, is_needed, number = row
        wanted = is_needed | ~indexable(before.solution.converged)
        after = cond(wanted, functools.partial(run, weights=weights, number=number), before)
        return after, indexable(after.solution.steps) - indexable(before.solution.steps)

    frames, joints, _ = problem.anchor.joints.shape
    no_step = None if prior.motion is None else np.zeros((frames, joints + 1, 3), np.float32)
    first = LastStage(Solution(start), np.int32(0), start, no_step)
    return scan(run_if_wanted, first, (data.weights, needed, np.arange(len(needed), dtype=np.int32)))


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
) -> tuple[StageConstants, Float[Array, "frames joints 3"], Array | None]:
    body = pose(prior.skeleton, path, offsets, problem.fps)
    step = motion_step(prior, problem, body)
    return read_stage_constants(prior, problem, weights, body, step), body.joints, step


@program
def _roll_out(prior: Prior, path: Path, fps: Array) -> Path:
    state = states(path.rotations.wxyz[:, 1:], fps)
    rolled = integrate(prior, state.pose[0], state.velocity[0], state.acceleration, fps=fps)
    return path._replace(rotations=SO3(path.rotations.wxyz.at[:, 1:].set(rolled.pose)))
