"""The skeleton's own joints, seen in space."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, broadcast, is_traced, numbers
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.noise import check_noise, estimate_noise, roughness, stretch
from nrmf_jax.fitting.observation import Guess, Observation, Posed, Round, geman_mcclure, replace, safe_sqrt
from nrmf_jax.fitting.weights import Solver
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior

WILD, WILD_LEVELS = 0.03, 5.0  # beyond these metres plus so many noise levels, a point soon stops counting
DEFAULT_NOISE = 0.005  # metres, where the points cannot tell
_LASTING = 0.08  # metres: the most that rigs and detectors put a joint off for good
_NOISIEST = 0.15  # metres per axis: with more, points are no body
_ALLOWED_LEVELS = 2.5  # nine in ten Gaussian errors in space are shorter


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Joints(Observation):
    """Positions of the skeleton's joints, each with noise `noise / sqrt(confidence)` per axis.

    Attributes:
      positions: In metres with Y up, in the order of `prior.skeleton.names`, and NaN or zeros where missing.
      confidence: Inverse variances, per joint or per frame and joint. Zero is missing. By default 1.
      noise: In metres, for all frames or for each. By default it is estimated.
    """

    per_frame: ClassVar = ("positions", "confidence", "noise")
    world_points: ClassVar = ("positions",)
    default_solver: ClassVar = Solver(first_stages=0)  # the prior's completion of joints is near the answer
    positions: Float[AnyArray, "frames joints 3"]
    confidence: Float[AnyArray, "#frames joints"] = None
    noise: Float[AnyArray, " #frames"] = None

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames joints 3"]:
        return (body.joints - self.positions) * (safe_sqrt(self.confidence) / self.noise[:, None])[..., None]

    def loss(self, squares: Float[Array, "frames joints"]) -> Float[Array, "frames joints"]:
        return geman_mcclure(squares, WILD_LEVELS + WILD / self.noise[:, None])

    def validated(self, prior: Prior) -> Self:
        positions, confidence = check_points(self.positions, self.confidence, len(prior.skeleton.names), "joint")
        return replace(self, positions=positions, confidence=confidence, noise=read_noise(self.noise, len(positions)))

    def downsampled(self, bins: Bins) -> Self:
        positions, confidence = bins.average(*mask_points(self.positions, self.confidence), wild=WILD)
        return replace(self.at(bins.nearest), positions=positions, confidence=confidence)

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        positions, confidence = mask_points(self.positions, self.confidence)
        noise = noise_of_joints(prior, positions, confidence * now.present[:, None], self.noise)
        ready = replace(self, positions=positions, confidence=confidence, noise=noise)
        return ready, Guess(joints=positions, spread=spread(noise, confidence))

    def joint_precision(self) -> Float[Array, "frames joints"] | None:
        return self.confidence / self.noise[:, None] ** 2 if type(self).residuals is Joints.residuals else None

    def fit_errors(self, body: Posed, unknowns: Any) -> tuple[Array, Array]:
        return point_errors(body.joints, *mask_points(self.positions, self.confidence), self.noise)


def noise_of_joints(prior: Prior, joints: Array, confidence: Array, given: Array) -> Float[Array, " frames"]:
    """As given; or where that is NaN, from the scatter of the bones' lengths or failing that the paths' roughness."""
    parents = np.array(prior.skeleton.parents[1:], int)
    scatter, lengths = stretch(joints, confidence, (np.arange(1, len(parents) + 1), parents))
    # A bone that is short beside the noise scatters too little.
    scatter = jnp.where((lengths >= jnp.nanmedian(lengths))[None], scatter, jnp.nan)
    found = estimate_noise(scatter, roughness(joints, confidence), default=DEFAULT_NOISE)
    least = MIN_NOISE * safe_sqrt(jax.lax.stop_gradient(confidence.max()))
    return jnp.maximum(jnp.where(jnp.isnan(given), found, given), jnp.maximum(least, 1e-9))


def spread(noise: Float[Array, " frames"], confidence: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
    """Each point's standard deviation; infinite without confidence."""
    return jnp.where(confidence > 0, noise[:, None] / jnp.sqrt(jnp.where(confidence > 0, confidence, 1)), jnp.inf)


def point_errors(places: Array, positions: Array, confidence: Array, noise: Array) -> tuple[Array, Array]:
    """`Observation.fit_errors` of points in space, given where the body has them."""
    distances = jnp.where(confidence > 0, geometry.safe_norm(places - positions), jnp.nan)
    levels = spread(noise, confidence)
    excess = jnp.maximum(jnp.min(levels) / _NOISIEST, 1)
    return distances, distances / (_LASTING + _ALLOWED_LEVELS * levels / excess**2)


def mask_points(positions: Array, confidence: Array) -> tuple[Array, Array]:
    """Finite points, and a confidence that is zero where they are missing."""
    seen = jnp.isfinite(positions).all(-1) & (confidence > 0)
    return jnp.where(seen[..., None], positions, 0), jnp.where(seen, confidence, 0)


def check_points(positions: Any, confidence: Any, count: int, name: str) -> tuple[AnyArray, AnyArray]:
    """So many points in space for each frame, and a confidence for each. Raises `InputError` if none was seen."""
    positions = numbers(positions, f"{name}s")
    shape = positions.shape
    if len(shape) != 3 or shape[1:] != (count, 3):
        raise InputError(f"the {name}s have shape {shape}; give (frames, {count}, 3), in the order of their names")
    if shape[0] == 0:
        raise InputError("there are no frames; give at least one")
    confidence = broadcast(
        1.0 if confidence is None else numbers(confidence, "confidence"), shape[:2], "the confidence"
    )
    if not is_traced(confidence) and np.isinf(confidence).any():
        raise InputError("a confidence is infinite; give large finite ones instead")
    confidence = confidence * ~written_as_zeros(positions)
    if not is_traced(positions, confidence) and not (np.isfinite(positions).all(-1) & (confidence > 0)).any():
        raise InputError(f"every {name} is missing (NaN, zeros or of zero confidence); give at least one position")
    return positions, confidence


def written_as_zeros(positions: Float[AnyArray, "frames points 3"]) -> Bool[AnyArray, "frames points"]:
    """The points that a tracker lost and wrote as (0, 0, 0). One or two at the origin may be a body's root."""
    zero = (positions == 0).all(-1)
    return zero & (zero.sum(1, keepdims=True) > 2)


def read_noise(noise: Any, frames: int) -> Float[AnyArray, " frames"]:
    """A noise level for each frame; NaN if it is to be estimated."""
    check_noise(noise)
    return broadcast(np.nan if noise is None else noise, (frames,), "`noise`")
