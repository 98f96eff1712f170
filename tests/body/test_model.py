import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human, skins
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.io import body_file

BETAS = np.random.default_rng(0).normal(size=10).astype(np.float32)


@pytest.fixture(scope="module")
def body():
    return body_file.load_body()


@pytest.fixture(scope="module")
def motion():
    rng = np.random.default_rng(1)
    wxyz = Rotation.from_rotvec(rng.normal(0, 0.4, (44, 3))).as_quat(scalar_first=True).reshape(2, 22, 4)
    return Motion(human.SKELETON, wxyz.astype(np.float32), rng.normal(size=(2, 3)).astype(np.float32), 30.0)


def test_the_open_body_is_a_small_closed_mirrored_adult(body):
    assert body_file.SHIPPED.stat().st_size < 1e6
    assert human.is_human(body.skeleton())
    edges = set(zip(body.faces.ravel(), np.roll(body.faces, 1, 1).ravel(), strict=True))
    assert len(edges) == body.faces.size
    assert edges == {(b, a) for a, b in edges}
    assert 0.05 < np.linalg.det(body.template[body.faces]).sum() / 6 < 0.09  # Cubic metres, so the faces look out.
    assert 1.6 < np.ptp(body.template[:, 1]) < 1.8
    assert (body.weights > 0).sum(1).max() == 4
    np.testing.assert_allclose(body.weights.sum(1), 1, atol=1e-6)
    vertices, joints = body.rest(BETAS)
    gaps, twins = KDTree(vertices).query(vertices * [-1, 1, 1])
    assert gaps.max() < 1e-5
    np.testing.assert_allclose(body.weights[twins][:, human.MIRROR], body.weights, atol=1e-6)
    np.testing.assert_allclose(joints[human.MIRROR] * [-1, 1, 1], joints, atol=1e-5)


def test_the_open_bodys_limbs_point_as_the_presets_do(body):
    limbs = human.indices("knee", "ankle", "elbow", "wrist")
    ours, preset = body.skeleton().offsets[limbs], human.SKELETON.offsets[limbs]
    cosines = (ours * preset).sum(1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(preset, axis=1)
    assert cosines.min() > np.cos(np.radians(2))


@pytest.mark.parametrize("scale", [1, 0.5])
def test_scaled_bones_scale_the_mesh(body, scale):
    vertices, joints = body.rest(BETAS)
    scaled, _ = body.rest(BETAS, scale * body.skeleton(BETAS).offsets)
    np.testing.assert_allclose(scaled - joints[0], scale * (vertices - joints[0]), atol=1e-5)


def test_a_longer_forearm_stretches_evenly_and_carries_the_hand(body):
    offsets = body.skeleton().offsets.copy()
    offsets[20, 0] += 0.08
    vertices, joints = body.rest(offsets=offsets)
    hand, forearm = body.weights[:, 20] > 0.999, body.weights[:, 18] > 0.9
    before = body.template - body.joint_template[20]
    np.testing.assert_allclose((vertices - joints[20])[hand], before[hand], atol=0.005)
    assert np.corrcoef(vertices[forearm, 0], body.template[forearm, 0])[0, 1] > 0.998


def test_where_a_rig_puts_its_spine_does_not_deform_the_trunk(body):
    offsets = body.skeleton().offsets.copy()
    offsets[9] += [0, 0.1, 0.03]
    offsets[12:15] -= [0, 0.1, 0.03]
    np.testing.assert_allclose(body.rest(offsets=offsets)[0], body.template, atol=1e-5)


def test_matched_betas_give_the_bones_back(body):
    wanted = body.skeleton(BETAS + np.eye(10)[0]).offsets
    found = body.skeleton(np.asarray(body.match_betas(wanted, tolerance=1e-3))).offsets
    limbs = human.indices("knee", "ankle", "elbow", "wrist")
    assert np.abs(body.skeleton().offsets - wanted)[limbs].max() > 0.01
    np.testing.assert_allclose(found[limbs], wanted[limbs], atol=2e-3)


def test_subsets_and_graphics_skins_agree_with_the_whole_mesh(body, motion):
    whole, chosen = np.asarray(body.vertices(motion, betas=BETAS)), np.arange(0, 4000, 400)
    subset = jax.jit(lambda body, chosen: body.subset(chosen).vertices(motion, betas=BETAS))
    with jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(subset(body, chosen), whole[:, chosen], atol=1e-5)
    positions, matrices = world_frames(motion)
    np.testing.assert_allclose(
        skins.bind(motion.skeleton, body, BETAS).pose(positions[1], matrices[1]), whole[1], atol=1e-5
    )


def test_gradients_match_finite_differences(body, motion):
    markers = body.subset(np.arange(0, 4000, 400))
    vertices = jax.jit(lambda motion, betas: markers.vertices(motion, betas=betas))
    check_grads(vertices, (motion, BETAS), order=1, modes=["rev"], eps=1e-3, atol=1e-2, rtol=1e-2)


def test_missing_betas_are_zero_and_surplus_ones_ignored(body):
    np.testing.assert_allclose(body.rest(BETAS[:3])[0], body.rest(np.r_[BETAS[:3], np.zeros(7), 5])[0], atol=1e-6)
