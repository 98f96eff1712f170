"""Transforms for optax on pytrees that mix rotations and vectors.

Mark rotations by wrapping them in `jaxlie.SO3`; every other leaf is a vector. Gradients come from plain `jax.grad`,
and updates go to plain `optax.apply_updates`.
"""

from nrmf_jax.optim._first_order import rdfgrad, riemannian_adam, riemannian_sgd
from nrmf_jax.optim._gauss_newton import Curvature, gauss_newton
from nrmf_jax.optim._gauss_newton import solve_banded as solve_banded
from nrmf_jax.optim._gauss_newton import solve_tree as solve_tree
from nrmf_jax.optim._manifold import coordinates as coordinates
from nrmf_jax.optim._manifold import follow as follow
from nrmf_jax.optim._manifold import on_manifold
from nrmf_jax.optim._manifold import origin as origin

__all__ = ["Curvature", "gauss_newton", "on_manifold", "rdfgrad", "riemannian_adam", "riemannian_sgd"]
