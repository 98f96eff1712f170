"""Fits to joints and keypoints in space, to a regressor's estimates, and on from a motion."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nrmf_jax.arrays import in_float32, is_traced, single
from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion, check_fps, check_motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.detect.sides import order_of_joints
from nrmf_jax.detect.size import check_size
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.alternatives import check_request
from nrmf_jax.fitting.batches import fit_together
from nrmf_jax.fitting.floor import Floor
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.pipeline import fit, pad_input, plan_solver
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.joints import Joints, check_points, mask_points
from nrmf_jax.fitting.sources.rotations import Rotations
from nrmf_jax.fitting.start import Start
from nrmf_jax.fitting.weights import REFINING
from nrmf_jax.fitting.windows import cut, pad, trim
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import program

_LEVER = 0.2  # metres of slack that a radian is worth


@in_float32
def fit_joints(
    prior: Prior,
    joints: Float[ArrayLike, "frames joints 3"],
    *,
    fps: float = 30.0,
    confidence: Float[ArrayLike, "#frames joints"] | None = None,
    noise: float | None = None,
    floor: Floor = "estimate",
    body: BodyModel | Skeleton | None = None,
    steps: int | None = None,
    rollout: bool = False,
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Fit clean motion, and the body's proportions, to noisy or incomplete 3D joints.

    Outside `jit`, stretches in which left and right are swapped are put right.

    Args:
      prior: From `load_prior`.
      joints: In metres with Y up, in the order of `prior.skeleton.names`, and NaN where missing.
      fps: Their frame rate, which the result keeps. Under `jit` it is static.
      confidence: Relative inverse variances, per joint or per frame and joint. Zero is missing.
      noise: The standard deviation per axis, in metres, at the highest confidence. By default it is estimated.
      floor: The height of a level floor, "estimate", or None for stairs and climbing.
      body: As for `fit`.
      steps: As for `fit`.
      rollout: Begin each stage with the RMF-Integrator, as the paper does. It measures worse.
      samples: As for `fit`.
      key: As for `fit`.

    Raises:
      InputError: A shape or option is wrong, or nothing was seen. Values are checked only outside `jit`.

    Example:
      >>> import jax, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> truth = nrmf_jax.sample_motion(prior, jax.random.key(0)).motion.joints()
      >>> noisy = truth + 0.04 * jax.random.normal(jax.random.key(1), truth.shape)
      >>> found = nrmf_jax.fit_joints(prior, noisy).motion.joints()
      >>> bool(nrmf_jax.metrics.mpjpe(found, truth) < nrmf_jax.metrics.mpjpe(noisy, truth) / 3)
      True
    """
    seen = _observe(prior, joints, confidence, noise, fps)
    solver = dataclasses.replace(plan_solver([seen], guided=prior.initialiser is not None), rollout=rollout)
    return fit(prior, seen, fps=fps, floor=floor, body=body, steps=steps, solver=solver, samples=samples, key=key)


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
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> list[Fit]:
    """`fit_joints` for many clips of different lengths, solved `batch` at a time on each local device.

    This is for accelerators. On a CPU it is no faster than a loop. Clips of over ten seconds are fitted one by one.
    Clip i draws its samples with `jax.random.fold_in(key, i)`.
    """
    if batch < 1:
        raise InputError(f"`batch` is {batch}; give at least 1")
    check_request(prior, samples, key)
    inputs = []
    for index, joints in enumerate(clips):
        try:
            inputs.append(
                pad_input(prior, [_observe(prior, joints, None, noise, fps)], fps=fps, floor=floor, steps=steps)
            )
        except InputError as error:
            raise InputError(f"clip {index}: {error}") from None
    return fit_together(inputs, batch=batch, samples=samples, key=key)


@in_float32
def refine_motion(
    prior: Prior,
    motion: Motion,
    observations: Sequence[Observation],
    *,
    slack: float = 0.02,
    floor: float | None = None,
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Move a motion as little as it takes to explain some observations and stay plausible. Its body stays as it is.

    Args:
      prior: From `load_prior`.
      motion: One finite clip, such as the result of another fit.
      observations: Any number and kinds, each with the motion's frames and in its world.
      slack: How far off the motion's joints are thought to be, in metres.
      floor: The height of a level floor, if there is one.
      samples: As for `fit`.
      key: As for `fit`.
    """
    check_motion(motion, prior.skeleton)
    if not is_traced(slack) and not 0 < slack < np.inf:
        raise InputError(f"`slack` is {slack}; give a positive number of metres")
    start = Start(motion=motion, joint_spread=slack, rotation_spread=slack / _LEVER)
    options: dict[str, Any] = {"weights": REFINING, "start": start, "samples": samples, "key": key}
    return fit(prior, *observations, fps=motion.fps, floor=floor, body=motion.skeleton, **options)


def fit_estimates(
    prior: Prior, estimates: Motion, *, floor: Floor = None, samples: int = 0, key: PRNGKeyArray | None = None
) -> Fit:
    """Refine a regressor's poses, with Y roughly up and NaN where missing. The rougher, the more they may change."""
    check_motion(estimates, prior.skeleton)
    path = estimates.translation if np.isfinite(estimates.translation).any() else np.zeros((estimates.frames, 3))
    if np.isfinite(estimates.rotations).any() and np.isnan(estimates.rotations[:, 0]).all():
        raise InputError("the root's rotation is missing in every frame; give at least one")
    seen = Rotations(estimates.rotations, translation=path)
    return fit(prior, seen, fps=estimates.fps, floor=floor, body=estimates.skeleton, samples=samples, key=key)


def _observe(prior: Prior, joints: ArrayLike, confidence: ArrayLike | None, noise: float | None, fps: float) -> Joints:
    joints, weights = check_points(joints, confidence, len(prior.skeleton.names), "joint")
    if not is_traced(joints, weights, prior.skeleton):
        check_size(joints, weights, prior.skeleton)
        check_fps(fps)
        if human.is_human(prior.skeleton):
            order = order_of_joints(joints, np.isfinite(joints).all(-1) & (weights > 0), fps)
            joints, weights = np.take_along_axis(joints, order[..., None], 1), np.take_along_axis(weights, order, 1)
    if confidence is not None:
        weights = trim(_relative(*single(cut((joints, weights), pad(len(joints)).frames))), len(joints))
    return Joints(joints, weights, noise)


@program
def _relative(joints: Array, confidence: Array) -> Float[Array, "frames joints"]:
    """As a share of the highest of any joint that was seen."""
    confidence = mask_points(joints, confidence)[1]
    return confidence / (jnp.max(confidence) + 1e-30)
