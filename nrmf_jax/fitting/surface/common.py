"""What fits to markers and to point clouds share: they start from joints, and guess again at what stays hidden."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from nrmf_jax.body import contacts, human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import fit
from nrmf_jax.fitting.core.observation import Observation
from nrmf_jax.fitting.core.problem import Anchor, Weights
from nrmf_jax.fitting.core.start import anchor_joints
from nrmf_jax.fitting.joints import FPS_RANGE, Floor
from nrmf_jax.prior.model import Prior

_LOOSE = 0.05  # metres: enough to place the body where it was, and little beside an observation
_CHILDREN = np.equal.outer(human.PARENTS, np.arange(22))  # (child, parent)


def check_options(prior: Prior, fps: float, noise: float | None, floor: Floor) -> None:
    """Raise `InputError` unless they suit a fit to a human's surface."""
    if not human.is_human(prior.skeleton):
        raise InputError("markers and point clouds need a prior of the human skeleton; use the shipped one")
    if not FPS_RANGE[0] <= fps <= FPS_RANGE[1]:
        raise InputError(f"the frame rate is {fps}; give one from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")
    if noise is not None and not 0 <= noise < np.inf:
        raise InputError(f"the noise is {noise}; give a standard deviation in metres")
    if floor is not None and (floor != "estimate" if isinstance(floor, str) else not np.isfinite(floor)):
        raise InputError(f"the floor is {floor!r}; give a height, 'estimate' or None")


def guess(
    prior: Prior,
    joints: Float[np.ndarray, "frames 22 3"],
    confidence: Float[np.ndarray, "frames 22"],
    *,
    noise: float,
    floor: float,
) -> Anchor:
    """An anchor in NumPy arrays that holds only the joints without confidence: the observations hold the others."""
    given = np.float32(np.where(confidence[..., None] > 0, joints, 0)), np.float32(confidence)
    anchor = jax.device_get(anchor_joints(prior, *given, noise=float(noise), floor=float(floor))[0])
    seen = confidence > 0
    return anchor._replace(
        joint_spread=np.where(seen, np.inf, anchor.joint_spread),
        contacts=np.where(seen[:, contacts.JOINTS], 0, anchor.contacts),
    )


def guess_again(
    prior: Prior,
    motion: Motion,
    seen: Bool[np.ndarray, "frames 22"],
    *,
    noise: float,
    floor: float,
    afresh: bool = False,
) -> Anchor:
    """An anchor that goes on from a fitted motion, with a new guess at its hidden joints from those that were seen.

    With `afresh` all rotations are guessed anew, which frees limbs that have twisted into a local minimum.
    """
    joints = world_frames(motion)[0].astype(np.float32)
    anchor: Any = guess(prior, joints, 1.0 * seen, noise=noise, floor=floor)
    kept = np.where(_CHILDREN.any(0), seen @ _CHILDREN, seen) & (not afresh)
    return anchor._replace(
        rotations=np.where(kept[..., None], motion.rotations, anchor.rotations),
        joints=np.where(seen[..., None], joints, anchor.joints),
        joint_spread=np.where(seen, _LOOSE, anchor.joint_spread),
        offsets=np.where(np.asarray(seen.any(0))[:, None], motion.skeleton.offsets, anchor.offsets),
    )


def refine(
    prior: Prior, observation: Observation, anchor: Anchor, stages: Sequence[Weights], **options: Any
) -> tuple[Motion, bool, np.ndarray]:
    """`fit`, on the host: the motion, whether it converged, and the observation's unknowns."""
    result = jax.device_get(fit(prior, [observation], anchor, stages=stages, **options))
    return result.motion, bool(result.converged), result.unknowns[0]


def find_floor(floor: Floor, origin: np.ndarray, joints: np.ndarray, seen: Bool[np.ndarray, "frames 22"]) -> float:
    """The floor's height above `origin`. NaN, for none, if it is to be estimated and the feet are seldom seen."""
    if not isinstance(floor, str):
        return np.nan if floor is None else float(floor - origin[1])
    both = seen[:, human.TOES].all(1)
    return float(np.percentile(joints[both][:, human.TOES, 1].min(1), 15) - 0.02) if both.mean() > 0.3 else np.nan
