"""The derivative of a solution, found at the solution rather than along the solver's way to it.

A step is `x - H^-1 g(x)`, for the Gauss-Newton matrix `H` and the energy's gradient `g`. This differentiates as many
steps as were taken, with `H` and the derivatives of `g` all taken at the end of the last stage, so no iterate is kept.
At convergence that is the implicit function theorem's derivative, found by iterative refinement. Before it, the start
keeps the influence that it really has.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from nrmf_jax import optim
from nrmf_jax.arrays import AnyArray
from nrmf_jax.fitting.solve.cost import DataTerm
from nrmf_jax.fitting.solve.energy import prior_energy, read_stage_constants
from nrmf_jax.fitting.solve.problem import Unknowns, pose
from nrmf_jax.fitting.solve.steps import Solution, usual_damping
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import cond, program
from nrmf_jax.sharding import varying_like


class Inputs(NamedTuple):
    """All that a solution depends on. The weights of `data` have a leading axis of stages."""

    prior: Prior
    data: DataTerm
    start: Unknowns


class LastStage(NamedTuple):
    """The last stage that ran.

    Attributes:
      number: Its place among the stages.
      start: Where it began.
      motion_step: The motion field's there. It counts as a constant: its derivative would be the network's second,
        which costs much to compile and changes a gradient little.
    """

    solution: Solution
    number: Int[AnyArray, ""]
    start: Unknowns
    motion_step: Float[AnyArray, "frames joints+1 3"] | None


@program
def push_forward(
    inputs: Inputs, moving: list[Array | None], last: LastStage, steps: Int[Array, " stages"], *, max_steps: int
) -> Unknowns:
    """The tangent of the solution, given those of the inputs' leaves that have any, and the steps of each stage."""
    leaves, structure = jax.tree.flatten(inputs)
    chosen = [index for index, tangent in enumerate(moving) if tangent is not None]
    values, tangents = [leaves[index] for index in chosen], [moving[index] for index in chosen]
    solution = last.solution.unknowns

    def with_values(values: list[Array]) -> Inputs:
        return jax.tree.unflatten(
            structure, (dict(enumerate(leaves)) | dict(zip(chosen, values, strict=True))).values()
        )

    def gradient(at: Any, start: Any, values: list[Array]) -> tuple[Any, Any]:
        """Of the last stage's energy, in coordinates about its solution and its start."""
        prior, data, _ = with_values(values)
        data = data._replace(weights=jax.tree.map(lambda weight: weight[last.number], data.weights))
        path, shared = optim.follow(last.start, start)
        body = pose(prior.skeleton, path, shared.offsets, data.problem.fps)
        constants = read_stage_constants(prior, data.problem, data.weights, body, last.motion_step)

        def energy(at: Any) -> tuple[Array, tuple]:
            cost, evaluation = data.cost(optim.follow(solution, at))
            prior_cost, stiffness = prior_energy(prior, data.problem, constants, data.weights, evaluation.body)
            return cost + prior_cost, (data, evaluation, stiffness)

        return jax.grad(energy, has_aux=True)(at)

    at, start = varying_like((optim.origin(solution), optim.origin(last.start)))
    _, linear, (data, evaluation, stiffness) = jax.linearize(gradient, at, start, values, has_aux=True)
    curvature = data.curvature(solution[1], evaluation, stiffness)

    def run_stage(first: Any, taken: Array) -> tuple[Any, None]:
        def step(tangent: Any, index: Array) -> Any:
            change = optim.solve_tree(curvature, linear(tangent, first, tangents), usual_damping(index))
            return optax.tree.sub(tangent, change)

        # Otherwise `cond` would pass the linearisation on, and `scan` would keep a copy of it for each step.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step_if_taken(tangent: Any, index: Array) -> tuple[Any, None]:
            return cond(index < taken, functools.partial(step, index=index), tangent), None

        return jax.lax.scan(step_if_taken, first, jnp.arange(max_steps))[0], None

    first = jax.jvp(lambda values: optim.coordinates(inputs.start, with_values(values).start), (values,), (tangents,))[
        1
    ]
    tangent = jax.lax.scan(run_stage, varying_like(first, at), steps)[0]
    return jax.jvp(functools.partial(optim.follow, solution), (at,), (tangent,))[1]
