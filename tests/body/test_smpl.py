"""SMPL's parameters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import nrmf_jax
from nrmf_jax import InputError, from_smpl, to_smpl

RNG = np.random.default_rng(0)
ORIENT, POSE, TRANSL = (np.float32(RNG.normal(0, 0.3, (2, 12, width))) for width in (3, 69, 3))


def test_rotations_are_scipys_and_a_z_up_world_is_stood_up():
    motion, stand = from_smpl(ORIENT[0], POSE[0], TRANSL[0], up="z", fps=60), Rotation.from_rotvec([-np.pi / 2, 0, 0])
    root, knee = (Rotation.from_quat(motion.rotations[:, joint], scalar_first=True) for joint in (0, 4))
    assert_allclose(root.as_matrix(), (stand * Rotation.from_rotvec(ORIENT[0])).as_matrix(), atol=1e-5)
    assert_allclose(knee.as_rotvec(), POSE[0, :, 9:12], atol=1e-5)
    assert_allclose(motion.translation, stand.apply(TRANSL[0] + [0, -0.23, 0.03]), atol=1e-5)
    assert motion.fps == 60


@pytest.mark.parametrize("joints", [21, 23])
@pytest.mark.parametrize("with_body", [False, True])
def test_the_way_back_gives_what_was_given(joints, with_body):
    options = {"up": "z"} | ({"body": nrmf_jax.load_body(), "betas": np.ones(4, "f")} if with_body else {})
    pose = (POSE * (np.arange(69) < 63))[..., : 3 * joints]
    back = to_smpl(from_smpl(ORIENT, pose.reshape(2, 12, -1, 3), TRANSL, **options), joints=joints, **options)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), tuple(back), (ORIENT, pose, TRANSL))


def test_at_zero_the_round_trip_has_the_identity_for_its_jacobian():
    jacobian = jax.jit(jax.jacrev(lambda pose: to_smpl(from_smpl(np.zeros(3), pose)).body_pose))(np.zeros(63, "f"))
    assert_allclose(jacobian, np.eye(63), atol=1e-6)


@pytest.mark.parametrize("arguments", [(ORIENT, POSE[..., :60]), (ORIENT[0], POSE), (ORIENT, POSE, TRANSL[:, :5])])
def test_wrong_shapes_are_named(arguments):
    with pytest.raises(InputError, match="shape"):
        from_smpl(*arguments)


def test_matrices_give_what_vectors_do():
    orient, pose = (Rotation.from_rotvec(x.reshape(-1, 3)).as_matrix().reshape(2, 12, -1, 3, 3) for x in (ORIENT, POSE))
    wanted = from_smpl(ORIENT, POSE, TRANSL)
    for root in (orient, orient[:, :, 0]):
        assert_allclose(from_smpl(root, pose, TRANSL).joints(), wanted.joints(), atol=1e-5)


def test_each_clip_may_have_its_own_betas():
    body, betas = nrmf_jax.load_body(), np.float32([[2, 0, 1], [-2, 1, 0]])
    both = from_smpl(ORIENT, POSE, TRANSL, body=body, betas=betas)
    second = from_smpl(ORIENT[1], POSE[1], TRANSL[1], body=body, betas=betas[1])
    assert_allclose(both.joints()[1], second.joints(), atol=1e-5)
    assert_allclose(to_smpl(both, body=body, betas=betas).transl, TRANSL, atol=1e-5)
    with pytest.raises(InputError, match="one for each frame"):
        from_smpl(ORIENT, POSE, body=body, betas=np.zeros((2, 12, 3)))
