"""A first motion from 3D joints."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.fitting.core import windows
from nrmf_jax.fitting.core.host import on_host
from nrmf_jax.fitting.core.noise import estimate_noise
from nrmf_jax.fitting.core.problem import Anchor
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.prefilter import smooth

_FLIP = np.array([-1, 1, 1], np.float32)


def anchor_joints(
    prior: Prior,
    joints: Float[ArrayLike, "frames joints 3"],
    confidence: Float[ArrayLike, "frames joints"],
    *,
    noise: Float[ArrayLike, ""] = np.nan,
    floor: Float[ArrayLike, ""] = np.nan,
) -> tuple[Anchor, Float[Array, " frames"]]:
    """The prior's first guess at a clip of about its own rate, and the noise level that it assumed in each frame.

    Args:
      prior: Its initialiser is used if it has one; otherwise its mean pose is placed on the joints.
      joints: Finite positions, of which those without confidence are ignored.
      confidence: From 0 to 1.
      noise: Per axis in metres at confidence 1, or NaN to estimate it.
      floor: Its height, or NaN if unknown.
    """
    plan = windows.plan_windows(np.shape(joints)[0])
    results = [_guess(prior, *_window(joints, confidence, *window, noise, floor), window.valid) for window in plan]
    rotations, rest, noises = windows.join(plan, results)
    return Anchor(rotations.wxyz, *rest), noises


def anchor_motion(prior: Prior, rotations: Array, joints: Array, offsets: Float[ArrayLike, "joints 3"]) -> Anchor:
    """An anchor that starts a fit at a motion and does not hold it there."""
    free = jnp.full(joints.shape[:2], jnp.inf)
    unknown = jnp.full((len(joints), len(contacts.JOINTS) if human.is_human(prior.skeleton) else 0), jnp.nan)
    return Anchor(rotations, free, joints, free, jnp.broadcast_to(offsets, joints.shape), unknown)


@on_host
def _window(
    xp: ModuleType, joints: Array, confidence: Array, frames: Array, valid: Array, *scalars: Array
) -> tuple[Array, ...]:
    # In a window where nothing is seen, the body waits where it was seen nearest.
    seen = confidence.max(1) > 0
    nearest = xp.argmin(xp.where(seen, xp.abs(xp.arange(len(seen)) - frames[len(frames) // 2]), len(seen)))
    blind = ~seen[frames].any()
    frames = xp.where(blind, nearest, frames)
    return joints[frames], confidence[frames] * valid[:, None], *(xp.array(scalar, float) for scalar in scalars)


@jax.jit
def _guess(prior: Prior, joints: Array, confidence: Array, noise: Array, floor: Array, valid: Array) -> tuple:
    estimate = estimate_noise(prior.skeleton.parents, *jax.lax.stop_gradient((joints, confidence)))
    noise = jnp.where(jnp.isnan(noise), estimate, noise)
    if prior.initialiser is None:
        anchor = _place_mean_pose(prior, joints, confidence, valid)
    else:
        anchor = _ask_initialiser(prior, joints, confidence, noise, floor, valid)
    return SO3(anchor.rotations), anchor[1:], jnp.full(len(valid), noise)


def _ask_initialiser(prior: Prior, joints: Array, confidence: Array, *rest: Array) -> Anchor:
    """Average its guesses at the clip and at its mirror image, whose errors partly cancel."""
    assert prior.initialiser is not None

    def mirror(points: Array) -> Array:
        return points[..., human.MIRROR, :] * jnp.broadcast_to(_FLIP, points.shape)

    both = jnp.stack([joints, mirror(joints)]), jnp.stack([confidence, confidence[:, human.MIRROR]])
    guess = prior.initialiser(*both, *(jnp.stack([value, value]) for value in rest))
    rotations, touching = guess.rotations, jax.nn.sigmoid(guess.contact_logits)
    mirrored = rotations[1][:, human.MIRROR] * np.array([[[1, 1, -1, -1]]], np.float32)
    return Anchor(
        rotations=geometry.slerp(rotations[0], mirrored, 0.5),
        rotation_spread=(guess.rotation_spread[0] + guess.rotation_spread[1][:, human.MIRROR]) / 2,
        joints=(guess.joints[0] + mirror(guess.joints[1])) / 2,
        joint_spread=(guess.joint_spread[0] + guess.joint_spread[1][:, human.MIRROR]) / 2,
        offsets=jnp.broadcast_to((guess.offsets[0] + mirror(guess.offsets[1])) / 2, joints.shape),
        contacts=(touching[0] + touching[1][:, contacts.MIRROR]) / 2,
    )


@jax.default_matmul_precision("highest")
def _place_mean_pose(prior: Prior, joints: Array, confidence: Array, valid: Array) -> Anchor:
    """Turn and move the mean pose onto the smoothed joints nearest the root, by Kabsch's method."""
    mean = jnp.sum(confidence[..., None] * joints, 0, keepdims=True) / (confidence.sum(0)[None, :, None] + 1e-9)
    track = mean + smooth(joints - mean, 0.1 * confidence, valid, tension=0.01, ridge=1e-6)
    rotations = jnp.concatenate([geometry.identity((1,)), prior.statistics.mean_pose])
    rest = forward_kinematics(prior.skeleton, rotations, jnp.zeros(3))[0]
    weights = confidence.mean(0) * 0.6 ** ancestry(prior.skeleton.parents).sum(1)
    weights /= weights.sum()
    rest, centre = rest - (weights @ rest)[None], weights @ track
    u, _, vt = jnp.linalg.svd(jnp.einsum("j,tja,jb->tab", weights, track - centre[:, None], rest))
    u = u.at[..., 2].multiply(jnp.linalg.det(u @ vt)[:, None])
    root = geometry.normalize(geometry.from_matrix(u @ vt))
    rotations = jnp.tile(rotations, (len(root), 1, 1)).at[:, 0].set(root)
    anchor = anchor_motion(
        prior, rotations, centre[:, None] + geometry.rotate(root[:, None], rest), prior.skeleton.offsets
    )
    return anchor._replace(rotation_spread=jnp.ones_like(confidence))
