"""The library inside other people's JAX code. mesh_script.py has the tests that need several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from batched import CHEAP, TRACED, VECTORS, motion, pose
from flax import nnx
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import nrmf_jax
from nrmf_jax.prior.motion_features import NO_FLOOR

SYMBOLIC = jax.ShapeDtypeStruct(jax.export.symbolic_shape("clips, 6, 22, 3"), jnp.bfloat16)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACED)
def test_bfloat16_clips_in_a_symbolic_batch_export_for_accelerators(prior, name):
    function = jax.jit(lambda x: jax.tree.leaves(TRACED[name](prior, x)))
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(SYMBOLIC)
    assert [str(each.shape[0]) for each in exported.out_avals] == ["clips"] * len(exported.out_avals)
    assert "callback" not in exported.mlir_module() and "lapack" not in exported.mlir_module()


@pytest.mark.parametrize("name", CHEAP)
def test_a_stored_program_computes_in_float32_on_any_batch_of_bfloat16(prior, name):
    stored = jax.export.export(jax.jit(lambda x: TRACED[name](prior, x)))(SYMBOLIC).serialize()
    rounded = jnp.bfloat16(VECTORS)
    found = jax.export.deserialize(stored).call(rounded[:3])
    assert_allclose(found, jax.jit(TRACED[name])(prior, jnp.float32(rounded))[:3], atol=1e-4)


class Model(nnx.Module):
    def __init__(self, prior):
        self.layer = nnx.Linear(3, 3, rngs=nnx.Rngs(0))
        self.prior = prior


@pytest.mark.parametrize("trainable", [False, True])
def test_an_nnx_optimiser_changes_the_prior_only_if_it_is_trainable(prior, trainable):
    model = Model(nrmf_jax.load_prior(trainable=trainable))
    optimiser = nnx.Optimizer(model, optax.chain(optax.add_decayed_weights(1.0), optax.sgd(1e-6)), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda m: nrmf_jax.pose_loss(m.prior, pose(m.layer(VECTORS))))(model))

    step(model, optimiser)
    assert model.layer.bias[...].any()
    same = list(map(np.array_equal, jax.tree.leaves(model.prior), jax.tree.leaves(prior)))
    assert len(same) > 100 and all(same) != trainable
    assert_array_equal(model.prior.statistics.mean_pose, prior.statistics.mean_pose)


def intermediate_nans(function, *arguments):
    """The operations that give a NaN, as `jax.debug_nans` would find them without `jit`."""
    return jax.jit(checkify.checkify(function, errors=checkify.nan_checks))(*arguments)[0].get()


@pytest.mark.slow
def test_the_initialiser_makes_no_nan_of_finite_input(prior):
    """A clip with unseen joints, one without noise, one in which nothing is seen, and one of no frames."""
    confidence = np.ones((4, 6, 22), np.float32)
    confidence[0, :, 5:] = confidence[2:] = 0
    noise, valid = np.float32([0.02, 0, 0.02, 0.02]), np.arange(6) < np.array([[6], [3], [1], [0]])
    arguments = VECTORS, confidence, noise, np.full(4, NO_FLOOR, np.float32), valid
    assert intermediate_nans(prior.initialiser, *arguments) is None


@pytest.mark.slow
def test_the_gradient_of_the_motion_loss_passes_debug_nans(prior):
    with jax.debug_nans():
        jax.grad(lambda x: nrmf_jax.motion_loss(prior, motion(x)))(VECTORS)
