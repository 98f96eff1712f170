import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation, Slerp
from synthetic import quaternions

from nrmf_jax import geometry

pytestmark = pytest.mark.usefixtures("strict")
SHAPES = [(), (5,), (2, 3)]


def vectors(shape, seed=0):
    return Rotation.random(int(np.prod(shape)), seed).as_rotvec().reshape(*shape, 3).astype(np.float32)


def scipy_rotation(wxyz):
    return Rotation.from_quat(np.array(wxyz).reshape(-1, 4), scalar_first=True)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1, 1e-4, 0])
def test_exp_and_log_match_scipy_for_either_sign(shape, scale):
    tangent = scale * vectors(shape)
    assert_allclose(geometry.exp(tangent), quaternions(tangent), atol=1e-6)
    for sign in (1, -1):
        assert_allclose(geometry.log(sign * quaternions(tangent)), tangent, atol=2e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_products_and_matrices_match_scipy(shape):
    a, b, point = quaternions(vectors(shape)), quaternions(vectors(shape, 1)), vectors(shape, 2)
    product = (scipy_rotation(a) * scipy_rotation(b)).as_matrix()
    assert_allclose(geometry.to_matrix(geometry.multiply(a, b)).reshape(-1, 3, 3), product, atol=1e-5)
    assert_allclose(geometry.rotate(a, point).reshape(-1, 3), scipy_rotation(a).apply(point.reshape(-1, 3)), atol=1e-5)
    assert_allclose(geometry.relative(a, geometry.from_6d(3 * geometry.to_6d(a))), 0, atol=1e-5)


def test_slerp_matches_scipy():
    ends, fractions = quaternions(vectors((2,))), np.linspace(0, 1, 7, dtype=np.float32)
    expected = Slerp([0, 1], scipy_rotation(ends))(fractions)
    assert (scipy_rotation(geometry.slerp(ends[0], -ends[1], fractions)) * expected.inv()).magnitude().max() < 1e-5


@pytest.mark.parametrize(("metric", "order"), [("l1", 1), ("l2", 2)])
def test_distance_is_a_norm_of_weighted_full_angles(metric, order):
    a, b, weights = quaternions(vectors((4, 5))), quaternions(vectors((4, 5), 1)), np.float32([1, 2, 0, 3, 1])
    angles = (scipy_rotation(a).inv() * scipy_rotation(b)).magnitude().reshape(4, 5)
    expected = np.linalg.norm(angles * weights, order, axis=-1)
    assert_allclose(geometry.distance(a, b, metric=metric, weights=weights), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 1e-7, 1e-3, np.pi - 1e-3, np.pi - 1e-6, np.pi])
def test_two_derivatives_are_finite_at_the_identity_and_a_half_turn(angle):
    assert all(np.isfinite(x).all() for x in derivatives(np.float32([[0.6, 0, 0.8]]) * np.float32(angle)))


@jax.jit
def derivatives(tangent):
    def everything(tangent):
        q, one = geometry.exp(tangent), geometry.identity((1,))
        distances = geometry.distance(q, one) + geometry.distance(q, one, metric="l1")
        return geometry.log(q).sum() + geometry.slerp(one, q, 0.3).sum() + distances

    return everything(tangent), jax.grad(everything)(tangent), jax.hessian(everything)(tangent)


def test_riemannian_gradient_matches_finite_differences():
    q, probe = quaternions(vectors(())), np.float32([0.3, -1, 2, 0.5])
    gradient = geometry.riemannian_gradient(q, jax.grad(lambda q: jnp.sin(q @ probe))(q))

    def along(step):
        return np.sin((scipy_rotation(q) * Rotation.from_rotvec(step)).as_quat(scalar_first=True) @ probe)

    assert_allclose(gradient, (along(1e-5 * np.eye(3)) - along(-1e-5 * np.eye(3))) / 2e-5, atol=1e-5)


def test_rates_are_in_the_body_frame():
    time, axis = np.arange(8) / 30, np.array([0.6, 0, 0.8])
    spun = Rotation.from_rotvec([1, 2, 0.5]) * Rotation.from_rotvec((2 * time + 1.5 * time**2)[:, None] * axis)
    poses = spun.as_quat(scalar_first=True)[:, None].astype(np.float32)
    assert_allclose(geometry.velocity(poses, 30.0)[1:, 0], (2 + 3 * (time[1:] - 1 / 60))[:, None] * axis, atol=1e-4)
    assert_allclose(geometry.acceleration(poses, 30.0)[:, 0], np.tile(3 * axis, (8, 1)), atol=2e-3)


@pytest.mark.parametrize("frames", [1, 2])
def test_clips_too_short_for_an_acceleration_have_none(frames):
    assert_allclose(geometry.acceleration(quaternions(vectors((frames, 3))), 30.0), np.zeros((frames, 3, 3)))


def test_resampling_follows_a_smooth_curve_through_flipped_signs():
    def curve(time):
        return quaternions(np.stack([np.sin(time / 4), time / 3, np.cos(time / 5)], -1)[:, None])

    times, signs = np.linspace(0, 19, 77, dtype=np.float32), np.float32([1, -1] * 10)[:, None, None]
    assert geometry.distance(geometry.resample(signs * curve(np.arange(20)), times), curve(times)).max() < 0.01
