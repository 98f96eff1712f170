"""Legs that no camera sees: left to the prior, or seated."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.fitting.observation import Posed, replace
from nrmf_jax.fitting.shapes import Shape
from nrmf_jax.fitting.sources.images import Images
from nrmf_jax.fitting.sources.keypoints import locate
from nrmf_jax.programs import program

_HIPS, _KNEES = human.indices("hip"), human.indices("knee")
_KEYPOINTS = keypoints.LEGS & ~keypoints.among("hip")
_POINTS = np.append(np.isin(np.arange(len(human.NAMES)), human.indices("knee", "ankle", "foot")), _KEYPOINTS)
_BEND = 1.45  # radians, of a seated person's hips and knees
_SPREAD = 0.015  # metres within which such legs are held
_STEEP = 0.8  # the cosine of a thigh's angle with the vertical, from which it does not sit


@program
def without_unseen_legs(images: Images) -> Images:
    """Where neither leg is seen, the lifter's are an average that does not step, so the prior is left to guess."""
    seen = (images.views.confidence[..., _KEYPOINTS] > 0).any((1, 2))
    precision = images.shape.precision * (seen[:, None] | ~_POINTS[None])
    return replace(images, shape=images.shape._replace(precision=precision))


@program
def with_seated_legs(images: Images, valid: Bool[Array, " frames"]) -> Images:
    """In a level world, with legs that sit on a chair, unless the real ones are mostly seen, and do sit.

    Detectors make up standing legs behind a desk, so those are dropped.
    """
    views, (points, precision, sight) = images.views, images.shape
    present = valid & views.present.any(1)
    knees = (views.confidence[..., keypoints.among("knee")] > 0).any((1, 2))
    steepness = -geometry.normalize(points[:, _KNEES] - points[:, _HIPS])[..., 1].mean(1)
    replaced = _POINTS & (jnp.mean(knees & (steepness < _STEEP), where=present) < 0.5)

    left = jnp.mean(points[:, _HIPS[0]] - points[:, _HIPS[1]], 0, where=present[:, None])
    thigh = jnp.mean(geometry.safe_norm(points[:, _KNEES] - points[:, _HIPS]), where=present[:, None])
    size = thigh / np.linalg.norm(human.SKELETON.offsets[_KNEES[0]])
    seated = points[:, _HIPS].mean(1, keepdims=True) + size * _seated(jnp.arctan2(-left[2], left[0]))
    shape = Shape(
        jnp.where(replaced[None, :, None], seated, points),
        jnp.where(replaced[None], views.present.any(1, keepdims=True) / _SPREAD**2, precision),
        sight * ~replaced[None, :, None],
    )
    confidence = views.confidence * ~replaced[None, None, len(human.NAMES) :]
    return replace(images, views=views._replace(confidence=confidence), shape=shape)


def _seated(heading: Float[Array, ""]) -> Float[Array, "1 47 3"]:
    """The joints and keypoints of a seated body, from between its hips."""
    bends = np.outer(human.per_joint(0.0, hip=-_BEND, knee=_BEND), [1, 0, 0])
    rotations = geometry.exp(jnp.asarray(bends, jnp.float32).at[0, 1].set(heading))[None]
    joints, orientations = forward_kinematics(human.SKELETON, rotations, jnp.zeros((1, 3)))
    body = Posed(joints, orientations, rotations, jnp.asarray(human.SKELETON.offsets))
    return jnp.concatenate([joints, locate(body, keypoints.PLACES)], 1) - joints[:, _HIPS].mean(1, keepdims=True)
