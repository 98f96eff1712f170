import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jaxlie import SO3
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from synthetic import quaternions

from nrmf_jax import geometry, optim
from nrmf_jax.optim._gauss_newton import solve_banded

pytestmark = pytest.mark.usefixtures("strict")
RNG = np.random.default_rng(0)
START, GOAL = (quaternions(0.7 * RNG.normal(size=(4, 5, 3))) for _ in range(2))


def descend(optimiser, loss, params, steps):
    def step(carry, _):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[0][0]


@pytest.mark.parametrize(
    "optimiser",
    [
        optim.riemannian_sgd(0.1, momentum=0.5),
        optim.riemannian_adam(optax.cosine_decay_schedule(0.1, 300)),
        optax.chain(optax.clip_by_global_norm(1.0), optim.riemannian_sgd(0.2)),
        optim.on_manifold(optax.chain(optax.clip(0.5), optax.sgd(0.2))),
    ],
)
def test_rotations_and_vectors_reach_the_minimum_together(optimiser):
    def loss(params):
        return jnp.sum(geometry.relative(params["turn"].wxyz, GOAL) ** 2) + jnp.sum((params["shift"] - 2) ** 2)

    found = descend(optimiser, loss, {"turn": SO3(jnp.array(START)), "shift": jnp.zeros(4)}, 300)
    assert geometry.distance(found["turn"].wxyz, GOAL).max() < 5e-3
    assert_allclose(np.linalg.norm(found["turn"].wxyz, axis=-1), 1, atol=1e-5)
    assert_allclose(found["shift"], 2, atol=5e-3)


def test_adam_is_optax_adam_on_vectors_and_follows_the_geodesic_on_rotations():
    def loss(x):
        return jnp.sum(jnp.cos(x) * jnp.arange(4))

    ours, theirs = (descend(adam(0.1), loss, jnp.ones(4), 7) for adam in (optim.riemannian_adam, optax.adam))
    assert_allclose(ours, theirs, rtol=1e-5)
    goal, start = np.float32([0.9, 0.1, -0.3]), SO3.identity()
    moved = descend(optim.riemannian_adam(0.05), lambda r: jnp.sum((r.log() - goal) ** 2), start, 3).log()
    assert_allclose(moved / np.linalg.norm(moved), goal / np.linalg.norm(goal), atol=1e-5)


@pytest.mark.parametrize(("metric", "lands"), [("l2", True), ("l1", False)])
def test_one_rdfgrad_step_lands_on_an_exact_field_in_the_l2_metric(metric, lands):
    params, optimiser = SO3(jnp.array(START)), optim.rdfgrad()
    value, pull_back = jax.vjp(lambda r: geometry.distance(r.wxyz, GOAL, metric=metric), params)
    updates, _ = optimiser.update(pull_back(jnp.ones(4))[0], optimiser.init(params), params, value=value)
    assert (geometry.distance(optax.apply_updates(params, updates).wxyz, GOAL).max() < 1e-4) == lands


def banded_system(frames, bands, d, s):
    rows = np.zeros((frames, 3 * (d + s), frames * d + s))
    for t in range(frames):
        reach = np.r_[t * d : min(t + bands, frames) * d, frames * d : frames * d + s]
        rows[t][:, reach] = RNG.normal(size=(rows.shape[1], len(reach)))
    dense = np.einsum("tra,trb->ab", rows, rows)
    blocks = np.pad(dense[: frames * d, : frames * d], (0, bands * d)).reshape(frames + bands, d, frames + bands, d)
    parts = (
        [[blocks[t + k, :, t] for k in range(bands)] for t in range(frames)],
        dense[: frames * d, frames * d :].reshape(frames, d, s).mT,
        dense[frames * d :, frames * d :],
    )
    return dense, optim.Curvature(*(jnp.array(np.array(part), jnp.float32) for part in parts))


@pytest.mark.parametrize(("frames", "bands", "s"), [(7, 3, 2), (1, 3, 2), (5, 2, 0), (4, 1, 3)])
def test_the_banded_solve_matches_a_dense_one(frames, bands, s):
    dense, curvature = banded_system(frames, bands, 4, s)
    right = np.float32(RNG.normal(size=len(dense)))
    rows, shared = jax.jit(solve_banded)(curvature, right[: frames * 4].reshape(-1, 4), right[frames * 4 :], 0.1)
    expected = np.linalg.solve(dense + 0.1 * np.diag(np.diag(dense)), right)
    assert_allclose(np.append(rows, shared), expected, atol=1e-5)


def test_the_derivative_of_the_banded_solve_matches_that_of_a_dense_one():
    dense, curvature = banded_system(5, 3, 4, 2)
    right = np.float32(RNG.normal(size=len(dense)))

    def total(damping):
        return jnp.append(*solve_banded(curvature, right[:20].reshape(5, 4), right[20:], damping)).sum()

    def dense_total(damping):
        return jnp.linalg.solve(dense + damping * np.diag(np.diag(dense)), right).sum()

    assert_allclose(jax.jit(jax.grad(total))(0.1), jax.grad(dense_total)(0.1), rtol=1e-3)
    scaled = jax.jit(
        jax.grad(lambda s: solve_banded(optax.tree.scale(s, curvature), right[:20].reshape(5, 4), right[20:])[1].sum())
    )
    assert_allclose(scaled(1.0), -np.linalg.solve(dense, right)[20:].sum(), rtol=1e-3)


def test_gauss_newton_minimises_a_quadratic_in_the_tangent_space_in_one_step():
    dense, curvature = banded_system(6, 3, 5, 2)
    goal = np.float32(0.3 * RNG.normal(size=32))

    def miss(params):
        (turn, shift), shared = params
        return jnp.append(jnp.concatenate([geometry.log(turn.wxyz), shift], 1), shared) - goal

    params, newton = ((SO3.identity((6,)), jnp.zeros((6, 2))), jnp.zeros(2)), optim.gauss_newton()
    gradient = jax.grad(lambda p: 0.5 * miss(p) @ np.float32(dense) @ miss(p))(params)
    updates, _ = jax.jit(newton.update)(gradient, newton.init(params), params, curvature=curvature)
    assert_allclose(miss(optax.apply_updates(params, updates)), 0, atol=1e-4)


@pytest.mark.parametrize(
    "search", [optax.scale_by_zoom_linesearch(20), optax.scale_by_backtracking_linesearch(20, store_grad=True)]
)
def test_lbfgs_finds_the_rotation_and_shift_that_scipy_finds(search):
    rng = np.random.default_rng(0)
    source = rng.normal(size=(30, 3)) * [3, 1, 0.2]
    target = Rotation.from_rotvec([1.5, -1, 0.8]).apply(source) + [1, 2, 3] + 0.05 * rng.normal(size=(30, 3))
    optimiser = optim.on_manifold(optax.lbfgs(linesearch=search))

    def loss(params):
        return jnp.sum((geometry.rotate(params["turn"].wxyz, source) + params["shift"][None] - target) ** 2)

    def step(carry, _):
        value, gradient = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
        updates, state = optimiser.update(gradient, carry[1], carry[0], value=value, grad=gradient, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    params = {"turn": SO3.identity(), "shift": jnp.zeros(3)}
    found = jax.lax.scan(step, (params, optimiser.init(params)), length=30)[0][0]
    expected = Rotation.align_vectors(target - target.mean(0), source - source.mean(0))[0]
    np.testing.assert_allclose(found["turn"].as_matrix(), expected.as_matrix(), atol=2e-3)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="only Linux pins a process to a core")
def test_a_system_without_shared_unknowns_is_solved_on_one_core():
    """The workers of a batch are pinned, and jaxlib then converts a program's functions one after another."""
    script = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np
from nrmf_jax.optim import Curvature, solve_banded
matrix = Curvature(np.tile([2 * np.eye(3), 0 * np.eye(3)], (4, 1, 1, 1)), np.zeros((4, 0, 3)), np.zeros((0, 0)))
assert np.allclose(jax.jit(solve_banded)(matrix, np.ones((4, 3)), np.zeros(0))[0], 0.5)
"""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
