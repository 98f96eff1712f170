"""Compares functions on meshes with their plain forms. The device count is fixed when a process starts."""

import jax
import jax.numpy as jnp
import pytest
from batched import CHEAP, INTERNAL, TRACED, VECTORS, motion
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import nrmf_jax

assert jax.local_device_count() == 8
AUTO, EXPLICIT = (jax.make_mesh((4, 2), ("clips", "model"), (kind,) * 2) for kind in (AxisType.Auto, AxisType.Explicit))
SHARDED = jax.device_put(VECTORS, NamedSharding(EXPLICIT, P("clips")))


def mapped(function):
    return jax.shard_map(function, mesh=AUTO, in_specs=P("clips"), out_specs=P("clips"))


@pytest.mark.parametrize("name", TRACED | INTERNAL)
def test_shard_map_finds_results_to_vary_over_the_batch_alone(prior, name):
    jax.eval_shape(mapped(lambda x: (TRACED | INTERNAL)[name](prior, x)), VECTORS)


@pytest.mark.parametrize("name", TRACED)
def test_on_an_explicit_mesh_results_are_sharded_as_the_batch(prior, name):
    with jax.set_mesh(EXPLICIT):
        found = jax.jit(TRACED[name]).trace(prior, SHARDED).jaxpr.out_avals
    assert [each.sharding.spec[0] for each in found] == ["clips"] * len(found)


@pytest.mark.parametrize("name", CHEAP)
def test_values_are_those_of_one_device(prior, name):
    function = TRACED[name]
    wanted = jax.jit(function)(prior, VECTORS)
    assert_allclose(jax.jit(mapped(lambda x: function(prior, x)))(VECTORS), wanted, rtol=1e-2, atol=1e-3)
    assert_allclose(jax.jit(function)(prior, SHARDED), wanted, rtol=1e-2, atol=1e-3)  # without `set_mesh`


def test_a_batch_of_fits_on_an_explicit_mesh_is_sharded_as_its_input(prior):
    def fitted(x):
        return nrmf_jax.fit_joints(prior, motion(x).joints()).motion.rotations

    with jax.set_mesh(EXPLICIT):
        assert jax.jit(jax.vmap(fitted)).eval_shape(SHARDED).sharding.spec[0] == "clips"


def test_a_root_that_all_devices_share_moves_for_each_clip_alone(prior):
    """An inner gradient by an array that does not vary would be summed over the devices."""

    def path(x):
        clips = motion(x)
        still = nrmf_jax.Motion(clips.skeleton, clips.rotations, jnp.zeros(clips.translation.shape), 30.0)
        return nrmf_jax.project_motion(prior, still, steps=1).motion.translation

    assert "psum" not in str(jax.make_jaxpr(mapped(path))(VECTORS))


def test_the_pytorch_functions_stay_on_the_device_of_their_prior():
    torch = pytest.importorskip("torch", reason="needs the extra [torch]")
    other = jax.devices()[5]  # stands in for a GPU
    before = {id(array) for array in jax.live_arrays()}
    with jax.default_device(other):
        prior = nrmf_jax.torch.load_prior()
        loss = nrmf_jax.torch.pose_loss(prior, torch.zeros(2, 63, requires_grad=True))
        loss.backward()
    assert {device for array in jax.live_arrays() if id(array) not in before for device in array.devices()} == {
        jax.devices()[0]
    }
