"""A detector's keypoints, seen in space."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, is_traced
from nrmf_jax.body import human, keypoints
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.observation import Guess, Posed, Round, replace, safe_sqrt
from nrmf_jax.fitting.sources.joints import (
    Joints,
    check_points,
    mask_points,
    noise_of_joints,
    point_errors,
    read_noise,
    spread,
)
from nrmf_jax.prior.model import Prior

_DEFINITION = 0.005  # metres by which even exact keypoints miss our places for them
_BIAS = 0.02  # metres by which a layout's keypoints lie elsewhere on the body than we take them to; an assumption
# The initialiser sees neither face nor feet, so it must not hold the head and toes. In radians.
_LOOSE = human.per_joint(np.nan, neck=0.4, head=0.5, ankle=0.5, foot=0.5)
_CARRIES = np.eye(len(human.NAMES), dtype=np.float32)[keypoints.CARRIERS]


def locate(body: Posed, places: Float[AnyArray, "25 3"]) -> Float[Array, "frames 25 3"]:
    """The body's keypoints."""
    turned = geometry.rotate(body.orientations[:, keypoints.CARRIERS], places[None])
    return body.joints[:, keypoints.CARRIERS] + turned


def held_joints(seen: Array) -> Bool[Array, "frames 22"]:
    """The joints that carry one of these keypoints."""
    return seen @ _CARRIES > 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keypoints(Joints):
    """As `Joints`, but for the 25 points of `body.keypoints.NAMES`, at these `places` in their carriers' frames."""

    places: Float[AnyArray, "25 3"] = dataclasses.field(default_factory=keypoints.PLACES.copy)

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames 25 3"]:
        vague = safe_sqrt(jnp.max(self.confidence)) * _DEFINITION * keypoints.VAGUENESS[None] ** 3
        weights = safe_sqrt(self.confidence) / jnp.hypot(self.noise[:, None], vague)
        return (locate(body, self.places) - self.positions) * weights[..., None]

    def validated(self, prior: Prior) -> Self:
        positions, confidence = check_points(self.positions, self.confidence, len(keypoints.NAMES), "keypoint")
        if not is_traced(confidence) and not confidence[:, keypoints.AT_JOINTS].any():
            raise InputError("every keypoint of the limbs is missing; give at least one")
        return replace(self, positions=positions, confidence=confidence, noise=read_noise(self.noise, len(positions)))

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        positions, confidence = mask_points(self.positions, self.confidence)
        at_joints = _CARRIES * np.expand_dims(keypoints.AT_JOINTS, 1)
        joints, joint_confidence = jnp.einsum("tkx,kj->tjx", positions, at_joints), confidence @ at_joints
        noise = noise_of_joints(prior, joints, joint_confidence * now.present[:, None], self.noise)
        observed = held_joints(confidence > 0)
        guess = Guess(
            joints=joints, spread=spread(noise, joint_confidence), bias=_BIAS, rotation_spread=_LOOSE, observed=observed
        )
        return replace(self, positions=positions, confidence=confidence, noise=noise), guess

    def fit_errors(self, body: Posed, unknowns: Any) -> tuple[Array, Array]:
        return point_errors(locate(body, self.places), *mask_points(self.positions, self.confidence), self.noise)
