import jax
import numpy as np
from flax import nnx
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from nrmf_jax.prior.fields import MLP
from nrmf_jax.prior.official import softplus
from nrmf_jax.prior.precision import in_bfloat16, matmul
from nrmf_jax.prior.prefilter import smooth

RNG = np.random.default_rng(0)


def test_smoothing_solves_its_normal_equations_and_ignores_padding():
    values, weights, valid = RNG.normal(size=(12, 1, 3)), RNG.random((12, 1)), np.arange(12) < 9
    first, second = (np.diff(np.eye(9), n, axis=0) for n in (1, 2))
    matrix = np.diag(weights[:9, 0] + 0.01) + second.T @ second + 0.2 * first.T @ first
    found = smooth(np.float32(values), np.float32(weights), valid, tension=0.2, ridge=0.01)
    assert_allclose(found[:9, 0], np.linalg.solve(matrix, weights[:9] * values[:9, 0]), atol=1e-5)


def test_bfloat16_products_and_their_gradients_are_near_float32():
    a, b = (np.float32(RNG.normal(size=shape)) for shape in ((128, 96), (96, 64)))
    rough, exact = (
        jax.jit(jax.grad(lambda a, b, f=f: (f(a, b) ** 2).sum(), (0, 1)))(a, b) for f in (matmul, jax.lax.dot)
    )
    for ours, theirs in zip(rough, exact, strict=True):
        assert 0 < np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


def test_a_loss_on_the_gradient_trains_in_bfloat16_as_in_float32():
    network, x = MLP((126, 192, 192, 126), rngs=nnx.Rngs(0)), np.float32(RNG.normal(size=(128, 126)))

    def slopes(network):
        return (jax.grad(lambda x: (network(x) ** 2).sum())(x) ** 2).sum()

    rough, exact = (ravel_pytree(jax.jit(jax.grad(f))(network))[0] for f in (lambda n: slopes(in_bfloat16(n)), slopes))
    assert 0 < np.linalg.norm(rough - exact) < 0.02 * np.linalg.norm(exact)


def test_softplus_and_its_slope_are_exact_to_single_precision():
    x = np.float32(np.linspace(-60, 60, 2401))
    value, slope = jax.vmap(jax.value_and_grad(softplus))(x)
    assert_allclose(value, np.logaddexp(0, np.float64(x)), rtol=1e-6)
    assert_allclose(slope, 1 / (1 + np.exp(-np.float64(x))), rtol=1e-6)
