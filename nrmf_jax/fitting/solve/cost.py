"""The observations' share of a fit's energy, and the Gauss-Newton matrix of the whole."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.fitting.observation import Observation, Posed, counted_frames
from nrmf_jax.fitting.solve.curvature import assemble
from nrmf_jax.fitting.solve.energy import Stiffness
from nrmf_jax.fitting.solve.problem import Problem, Shared, Unknowns, pose
from nrmf_jax.fitting.weights import Weights
from nrmf_jax.optim import Curvature

_HELD = 1e10  # the weight that keeps shared unknowns where they are


class Evaluation(NamedTuple):
    """What is found on the way to the cost.

    Attributes:
      body: At the unknowns.
      point_weights: Of each observation's points, in iteratively reweighted least squares.
      mean_residual: The largest of any observation, in units of its noise.
    """

    body: Posed
    point_weights: list[Float[Array, "frames points"]]
    mean_residual: Float[Array, ""]


class DataTerm(NamedTuple):
    """The robust cost of the observations, with the regularisers of the shared unknowns, which began at `first`."""

    skeleton: Skeleton
    problem: Problem
    first: Shared
    weights: Weights

    def cost(self, unknowns: Unknowns) -> tuple[Float[Array, ""], Evaluation]:
        """Its value, and what the curvature needs."""
        path, shared = unknowns
        body = pose(self.skeleton, path, shared.offsets, self.problem.fps)
        cost = 0.5 * jnp.sum(self._regularisers(shared) ** 2)
        point_weights, mean_residual = [], jnp.zeros(())
        for observation, own in zip(self.problem.observations, shared.unknowns, strict=True):
            own_cost, weight, residual = self._robust_cost(observation, body, own)
            cost += own_cost
            point_weights.append(weight)
            mean_residual = jnp.maximum(mean_residual, residual)
        return cost, Evaluation(body, point_weights, mean_residual)

    def curvature(self, shared: Shared, evaluation: Evaluation, stiffness: Stiffness) -> Curvature:
        """Its Gauss-Newton matrix, added to that of the prior's springs."""
        flat, unravel = ravel_pytree(shared)
        rows = jax.jacfwd(lambda flat: self._regularisers(unravel(flat)))(flat)
        observed = list(zip(self.problem.observations, evaluation.point_weights, strict=True))
        return assemble(self.skeleton.parents, evaluation.body, shared, stiffness, observed, rows.T @ rows)

    def _robust_cost(self, observation: Observation, body: Posed, unknowns: Any) -> tuple[Array, Array, Array]:
        counted = (counted_frames(observation, self.problem.valid) & self.problem.present)[:, None]
        residuals = observation.residuals(body, unknowns)
        squares = jnp.sum(residuals**2, -1) / self.weights.loss_scale**2
        cost, slope = jax.jvp(observation.loss, (squares,), (jnp.ones_like(squares),))
        scale = self.weights.data * counted
        lengths = geometry.safe_norm(residuals) * counted
        mean = lengths.sum() / jnp.maximum(jnp.sum(lengths > 0), 1)
        return jnp.sum(scale * cost) * self.weights.loss_scale**2, 2 * scale * jnp.maximum(slope, 0) + 1e-12, mean

    def _regularisers(self, shared: Shared) -> Float[Array, " n"]:
        moved = ravel_pytree(shared)[0] - ravel_pytree(self.first)[0]
        is_offset = jnp.arange(len(moved)) < shared.offsets.size
        stiffness = _HELD * self.problem.held + jnp.minimum(self.weights.offsets, _HELD) * is_offset
        offsets = jnp.pad(shared.offsets, ((1, 0), (0, 0)))
        pairs = zip(self.problem.observations, shared.unknowns, strict=True)
        own = [observation.regularisers(offsets, unknowns) for observation, unknowns in pairs]
        return jnp.concatenate([jnp.sqrt(stiffness + 1e-12) * moved, *own])
