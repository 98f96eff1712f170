"""Every fit under JAX's transformations."""

import dataclasses

import jax
import numpy as np
import pytest
from filming import camera_at, detect, in_layout, points_of
from synthetic import joints_of, walk

import nrmf_jax
from benchmarks.accuracy.surface_scenes import wear_markers
from nrmf_jax import fit, metrics
from nrmf_jax.body.marker_sets import VICON

pytestmark = pytest.mark.slow
WALK = walk(24)
TRUTH = np.float32(joints_of(WALK))
NOISE = np.float32(np.random.default_rng(0).normal(size=(24, 22, 3)))
CAMERA = camera_at([4, 2.2, 4])
PIXELS = np.float32(in_layout(detect(points_of(WALK), CAMERA, noise=1), "halpe26"))


@pytest.fixture(scope="module")
def fits(prior):
    """Each fit as a function of an amount by which the left arm is raised in its input."""
    body = nrmf_jax.load_body()
    markers = np.float32(wear_markers(body, WALK, None, np.random.default_rng(0)))
    turn = np.zeros((24, 22, 3), np.float32)
    turn[:, 16, 2] = 1

    def raised(amount, motion=WALK):
        return dataclasses.replace(motion, rotations=nrmf_jax.geometry.retract(motion.rotations, amount * turn))

    def along(measure):
        slope = (measure(jax.device_get(raised(0.1))) - measure(WALK)) / 0.1
        return lambda amount: amount * np.float32(slope)

    move = along(joints_of)
    wear = along(lambda motion: wear_markers(body, motion, None, np.random.default_rng(0)))
    film = along(lambda motion: in_layout(detect(points_of(motion), CAMERA), "halpe26"))
    cloud, scan = (
        np.asarray(body.vertices(WALK)[:, ::7]),
        along(lambda motion: np.asarray(body.vertices(motion)[:, ::7])),
    )
    shaky = dataclasses.replace(WALK, rotations=np.asarray(nrmf_jax.geometry.retract(WALK.rotations, 0.03 * NOISE)))
    told, known = {"floor": 0.0}, np.arange(24) % 8 < 2

    def filmed(amount, **more):
        camera = {"cameras": [CAMERA], "layout": "halpe26", "up": "y", "noise": 2.0}
        return nrmf_jax.fit_keypoints(prior, PIXELS + film(amount), **camera, **told, **more).motion

    return {
        "joints": lambda x: nrmf_jax.fit_joints(prior, TRUTH + move(x), noise=0.01, **told).motion,
        "markers": lambda x: nrmf_jax.fit_markers(prior, markers + wear(x), VICON, fps=30, noise=0.01, **told).motion,
        "keypoints": filmed,
        # Without a height, the body's size follows from an estimate of the floor, which has no gradient.
        "keypoints, sized": lambda x: filmed(x, height=1.77),
        "points": lambda x: nrmf_jax.fit_points(prior, body, cloud + scan(x), joints=TRUTH, noise=0.02, **told).motion,
        # The search for matches makes a longer fit too rough for finite differences.
        "points, briefly": lambda x: (
            fit(
                prior,
                nrmf_jax.observe_points(body, cloud + scan(x), joints=TRUTH + move(x), noise=0.02),
                steps=1,
                **told,
            ).motion
        ),
        "inbetween": lambda x: nrmf_jax.inbetween(prior, raised(x), known=known, **told),
        "clean": lambda x: nrmf_jax.clean_motion(prior, raised(x, shaky)).motion,
    }


@pytest.mark.parametrize("kind", ["joints", "markers", "keypoints", "points, briefly", "inbetween", "clean"])
def test_a_sharded_batch_of_any_fit_gives_the_plain_calls_values_and_lowers_for_accelerators(fits, kind):
    amounts = np.float32([0, 0.2])
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("clips",)), jax.P("clips")
    each = jax.vmap(lambda x: fits[kind](x).joints())
    batch = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split))
    plain = np.stack([joints_of(fits[kind](amount)) for amount in amounts])
    assert metrics.mpjpe(batch(amounts), plain) < 5e-4 < metrics.mpjpe(*plain)
    program = jax.export.export(batch, platforms=["cuda", "tpu"])(amounts).mlir_module()
    assert "stablehlo.while" in program and "lapack" not in program and "callback" not in program


@pytest.mark.parametrize("kind", ["joints", "markers", "keypoints, sized", "points, briefly", "inbetween", "clean"])
def test_the_gradient_of_any_fit_matches_finite_differences(fits, kind):
    def reach(amount):
        return fits[kind](amount).joints()[:, 20, 0].mean()

    value, gradient = map(float, jax.value_and_grad(reach)(0.0))
    above, below = float(reach(0.02)), float(reach(-0.02))
    assert value == pytest.approx((above + below) / 2, abs=1e-3)
    assert 0.1 < gradient == pytest.approx((above - below) / 0.04, rel=0.15 if kind.startswith("points") else 0.05)


def test_a_batch_of_fits_exports_with_a_symbolic_size_from_bfloat16(prior):
    batch = jax.jit(jax.vmap(lambda seen: nrmf_jax.fit_joints(prior, seen).motion.rotations))
    clips = jax.ShapeDtypeStruct(jax.export.symbolic_shape("clips, 24, 22, 3"), jax.numpy.bfloat16)
    assert str(jax.export.export(batch)(clips).out_avals[0]) == "float32[clips,24,22,4]"


def test_a_long_fast_clip_is_one_program_whatever_its_windows(prior):
    def trace(frames):
        seen = jax.ShapeDtypeStruct((frames, 22, 3), np.float32)
        return len(jax.make_jaxpr(lambda x: nrmf_jax.fit_joints(prior, x, fps=60).motion)(seen).eqns)

    assert trace(1400) == trace(2400)


def test_the_memory_of_a_gradient_does_not_grow_with_the_steps(prior):
    def kept(steps):
        pull_back = jax.eval_shape(
            lambda seen: jax.vjp(lambda x: nrmf_jax.fit_joints(prior, x, steps=steps).motion.rotations, seen)[1], TRUTH
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert kept(64) < 1.01 * kept(4)
