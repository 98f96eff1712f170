"""Fitting to 3D joints."""

import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax.body import contacts, human
from nrmf_jax.body.size import check_size
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import STEPS, Evidence, Fit, fit, fit_together
from nrmf_jax.fitting.core.host import on_host
from nrmf_jax.fitting.core.observation import Observation, Posed, geman_mcclure
from nrmf_jax.fitting.core.problem import Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.core.start import anchor_joints
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior

Floor = float | Literal["estimate"] | None
FPS_RANGE = (1.0, 2000.0)
WILD = 0.03  # metres: beyond this and five times the noise, a point soon stops counting
# For priors without an initialiser, which start far from the answer and have no anchor to smooth for them.
UNANCHORED = Weights(
    anchor_rotation=0.4,
    offsets=1200.0,
    joint_velocity=27.0,
    rotation_velocity=0.5,
    rotation_acceleration=18.0,
    velocity_field=0.9,
    acceleration_field=0.12,
    root_motion=0.0,
    contact=0.0,
    contact_height=0.0,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Joints(Observation):
    """Finite positions of the skeleton's joints, each with noise `noise / sqrt(confidence)` per axis."""

    per_frame: ClassVar = ("positions", "confidence", "noise")
    positions: Float[Array, "frames joints 3"]
    confidence: Float[Array, "frames joints"]
    noise: Float[Array, " frames"]

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames joints 3"]:
        seen = self.confidence > 0
        weight = seen * jnp.sqrt(jnp.where(seen, self.confidence, 1)) / self.noise[:, None]
        return (body.joints - self.positions) * weight[..., None]

    def loss(self, squares: Float[Array, "frames joints"]) -> Float[Array, "frames joints"]:
        return geman_mcclure(squares, 5 + WILD / self.noise[:, None])

    def _springs(self) -> Float[Array, "frames joints"] | None:
        if type(self).residuals is not Joints.residuals:
            return None
        return jnp.maximum(self.confidence, 0) / self.noise[:, None] ** 2


@in_float32
def fit_joints(
    prior: Prior,
    joints: Float[ArrayLike, "frames joints 3"],
    *,
    fps: float = 30.0,
    confidence: Float[ArrayLike, "#frames joints"] | None = None,
    noise: float | None = None,
    floor: Floor = "estimate",
    steps: int | None = None,
    rollout: bool = False,
) -> Fit:
    """Fit clean motion, and the body's proportions, to noisy or incomplete 3D joints.

    Args:
      prior: From `load_prior`.
      joints: In metres with Y up, in the order of `prior.skeleton.names`, and NaN where missing.
      fps: Their frame rate, which the result keeps. Under `jit` it is static.
      confidence: Relative inverse variances, per joint or per frame and joint. Zero is missing.
      noise: The standard deviation per axis, in metres, at the highest confidence. By default it is estimated.
      floor: The height of a level floor, "estimate", or None for stairs and climbing.
      steps: Gauss-Newton steps in each of the two stages.
      rollout: Begin each stage with the RMF-Integrator, as the paper does. It measures worse.

    Raises:
      InputError: A shape or option is wrong, or nothing was seen. Values are checked only outside `jit`.
    """
    evidence, restore = _read(prior, joints, fps, confidence, noise, floor)
    return restore(fit(prior, **evidence._asdict(), **_schedule(prior, steps), rollout=rollout))


@in_float32
def fit_joint_clips(
    prior: Prior,
    clips: Sequence[Float[ArrayLike, "_ joints 3"]],
    *,
    fps: float = 30.0,
    noise: float | None = None,
    floor: Floor = "estimate",
    steps: int | None = None,
    batch: int = 8,
) -> list[Fit]:
    """`fit_joints` for many clips of different lengths, solved `batch` at a time on each local device.

    This is for accelerators. On a CPU it is no faster than a loop. Clips of over ten seconds are fitted one by one.
    """
    if batch < 1:
        raise InputError(f"the batch is {batch}; give at least 1")
    read = []
    for index, joints in enumerate(clips):
        try:
            read.append(_read(prior, joints, fps, None, noise, floor))
        except InputError as error:
            raise InputError(f"clip {index}: {error}") from None
    fits = fit_together(prior, [evidence for evidence, _ in read], **_schedule(prior, steps), batch=batch)
    return [restore(result) for (_, restore), result in zip(read, fits, strict=True)]


def _schedule(prior: Prior, steps: int | None) -> dict[str, Any]:
    if steps is not None and steps < 0:
        raise InputError(f"steps is {steps}; give 0 or more")
    weights, usual = (UNANCHORED, 3 * STEPS) if prior.initialiser is None else (Weights(), STEPS)
    return {"stages": (weights.stage_one(), weights), "steps": usual if steps is None else steps}


def _read(
    prior: Prior, joints: Any, fps: float, confidence: Any, noise: float | None, floor: Floor
) -> tuple[Evidence, Callable[[Fit], Fit]]:
    """A clip as the solver takes it, and the way back to its own place and rate."""
    _check(prior, joints, confidence, fps, noise, floor)
    joints = np.asarray(joints) if isinstance(joints, list | tuple) else joints
    timeline = Timeline.plan(np.shape(joints)[0], fps, prior.config.fps)
    raw, trust, origin = _centre(joints, confidence, max(timeline.stride, 1.0))
    level = np.nan if noise is None else jnp.maximum(noise / max(timeline.stride, 1) ** 0.5, MIN_NOISE)
    height = np.nan if floor is None or isinstance(floor, str) else floor - origin[1]

    points, certainty = timeline.gather(raw, trust, wild=WILD)
    anchor, noises = anchor_joints(prior, points, certainty, noise=level, floor=height)
    if timeline.stride > 1 and prior.initialiser is not None:
        points, certainty = timeline.gather(raw, trust, wild=WILD, near=anchor.joints)
    if isinstance(floor, str) and human.is_human(prior.skeleton):
        height = _estimate_floor(points if prior.initialiser is None else anchor.joints, certainty, anchor.contacts)

    def restore(result: Fit) -> Fit:
        motion = timeline.restore(result.motion)
        motion = dataclasses.replace(motion, translation=_moved(motion.translation, origin))
        return dataclasses.replace(result, motion=motion)

    return Evidence((Joints(points, certainty, noises),), anchor, timeline.working_fps, height), restore


@on_host
def _centre(xp: ModuleType, joints: Array, confidence: Array | None, stride: float) -> tuple[Array, Array, Array]:
    """Finite joints about their mean, where float32 is most exact, and confidences that add up to at most 1."""
    given = xp.ones(joints.shape[:2]) if confidence is None else xp.broadcast_to(confidence, joints.shape[:2])
    seen = xp.isfinite(joints).all(-1) & (given > 0)
    joints, given = xp.where(seen[..., None], joints, xp.nan), xp.where(seen, given, 0)
    origin = xp.nanmedian(_constant(joints[:: 1 + len(joints) // 200]).reshape(-1, 3), 0)
    origin = xp.nan_to_num(origin)
    return xp.where(seen[..., None], joints - origin[None, None], 0), given / (given.max() * stride + 1e-30), origin


@on_host
def _estimate_floor(xp: ModuleType, joints: Array, confidence: Array, touching: Array) -> Array:
    """NaN, for no floor, unless the toes stand on something at some time."""
    unguessed = xp.isnan(touching).any(1)
    stands = xp.where(unguessed, (confidence[:, human.TOES] > 0).all(1), (touching > 0.3).any(1))
    return contacts.estimate_floor(_constant(xp.where(stands[:, None, None], joints, xp.nan)))


def _constant(array: Any) -> Any:
    return array if isinstance(array, np.ndarray) else jax.lax.stop_gradient(array)


@on_host
def _moved(_: ModuleType, points: Array, shift: Array) -> Array:
    return points + shift[None]


def _check(prior: Prior, joints: Any, confidence: Any, fps: float, noise: Any, floor: Any) -> None:
    shape, count = np.shape(joints), len(prior.skeleton.names)
    if len(shape) != 3 or shape[1:] != (count, 3):
        raise InputError(f"the joints have shape {shape}; give (frames, {count}, 3) in the prior's joint order")
    if shape[0] == 0:
        raise InputError("there are no frames; give at least one")
    if confidence is not None and np.shape(confidence) not in (shape[:2], shape[1:2], (1, count)):
        raise InputError(f"the confidence has shape {np.shape(confidence)}; give {shape[:2]} or {shape[1:2]}")
    if not FPS_RANGE[0] <= fps <= FPS_RANGE[1]:
        raise InputError(f"the frame rate is {fps}; give one from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")
    if (isinstance(floor, str) and floor != "estimate") or (isinstance(floor, float) and np.isinf(floor)):
        raise InputError(f"the floor is {floor!r}; give a height, 'estimate' or None")
    if any(isinstance(value, jax.core.Tracer) for value in (joints, confidence, noise)):
        return
    if noise is not None and not 0 <= noise < np.inf:
        raise InputError(f"the noise is {noise}; give a standard deviation in metres")
    seen = np.isfinite(joints).all(-1) & (True if confidence is None else np.asarray(confidence) > 0)
    if not seen.any():
        raise InputError("every joint is missing (NaN or of zero confidence); give at least one position")
    if confidence is not None and np.isinf(confidence).any():
        raise InputError("a confidence is infinite; give large finite ones instead")
    if not isinstance(prior.skeleton.offsets, jax.core.Tracer):
        check_size(np.asarray(joints), seen, prior.skeleton)
