"""The prior as PyTorch functions."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import nrmf_jax
from nrmf_jax import InputError, from_smpl, to_smpl

RNG = np.random.default_rng(0)
ORIENT, POSE, TRANSL = (np.float32(RNG.normal(0, 0.3, (2, 12, width))) for width in (3, 69, 3))
MASK = np.arange(12) < np.array([[12], [7]])


@pytest.fixture
def torch():
    return pytest.importorskip("torch", reason="needs the extra [torch]")


def matrices(vectors):
    return np.float32(Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(2, 12, -1, 3, 3))


@pytest.mark.slow
def test_losses_are_those_of_jax_and_their_gradients_match_finite_differences(prior, torch):
    body, betas = nrmf_jax.load_body(), np.float32([[2, 0, 1], [-2, 1, 0]])

    def both(orient, pose, transl, betas):
        options = {"body": body, "betas": betas, "mask": torch.tensor(MASK), "reduction": "none"}
        clips = nrmf_jax.torch.motion_loss(prior, orient, pose, transl, **options)
        return clips[0] - 2 * clips[1] + nrmf_jax.torch.pose_loss(prior, pose)

    tensors = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (ORIENT, POSE, TRANSL, betas)]
    motions = [from_smpl(*clip[:3], body=body, betas=clip[3]) for clip in zip(ORIENT, POSE, TRANSL, betas, strict=True)]
    first, second = (nrmf_jax.motion_loss(prior, each, mask=mask) for each, mask in zip(motions, MASK, strict=True))
    expected = first - 2 * second + nrmf_jax.pose_loss(prior, from_smpl(ORIENT, POSE).pose)
    assert both(*tensors).item() == pytest.approx(float(expected), rel=1e-3)
    for index, gradient in enumerate(torch.autograd.grad(both(*tensors), tensors)):
        step = 0.01 * gradient / gradient.norm()
        above, below = (
            both(*(x + sign * step if n == index else x for n, x in enumerate(tensors))) for sign in (1, -1)
        )
        assert (above - below).item() / 0.02 == pytest.approx(gradient.norm().item(), rel=0.03)


@pytest.mark.parametrize("layout", [np.asarray, matrices])
def test_poses_are_measured_and_projected_in_the_given_layout(prior, torch, layout):
    given, pose = torch.tensor(layout(POSE)), from_smpl(ORIENT, POSE).pose
    assert_allclose(nrmf_jax.torch.pose_distance(prior, given), nrmf_jax.pose_distance(prior, pose), rtol=1e-4)
    vectors = nrmf_jax.geometry.log(nrmf_jax.project_pose(prior, pose).pose).reshape(2, 12, 63)
    assert_allclose(nrmf_jax.torch.project_pose(prior, given), layout(np.dstack([vectors, POSE[..., 63:]])), atol=1e-4)


@pytest.mark.slow
def test_motion_is_measured_and_projected_from_matrices(prior, torch):
    tensors = [torch.tensor(x) for x in (matrices(ORIENT), matrices(POSE[..., :63]), TRANSL)]
    motion = from_smpl(ORIENT, POSE[..., :63], TRANSL, up="z")
    distance = nrmf_jax.torch.motion_distance(prior, *tensors, up="z")
    assert_allclose(distance, nrmf_jax.motion_distance(prior, motion), rtol=1e-3)
    orient, pose, transl = to_smpl(nrmf_jax.project_motion(prior, motion).motion, up="z")
    wanted = matrices(np.array(orient)), matrices(np.array(pose)), transl
    for found, each in zip(nrmf_jax.torch.project_motion(prior, *tensors, up="z"), wanted, strict=True):
        assert_allclose(found, each, atol=2e-3)


def test_a_tensor_that_changes_before_the_backward_pass_does_not_change_the_gradient(prior, torch):
    pose = torch.tensor(POSE, requires_grad=True)
    (wanted,) = torch.autograd.grad(nrmf_jax.torch.pose_loss(prior, pose), pose)
    loss = nrmf_jax.torch.pose_loss(prior, pose)
    pose.data.zero_()
    assert_allclose(torch.autograd.grad(loss, pose)[0], wanted)


def test_what_is_no_tensor_is_refused(prior, torch):
    with pytest.raises(InputError, match="give tensors"):
        nrmf_jax.torch.pose_loss(prior, POSE)


def test_torch_is_imported_only_when_it_is_used():
    program = "import sys, nrmf_jax; from nrmf_jax import *; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
