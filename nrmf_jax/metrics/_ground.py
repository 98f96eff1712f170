"""How human joints meet a level floor. Contact and penetration follow HuMoR."""

import numpy as np
from jaxtyping import ArrayLike, Float

from nrmf_jax.body import human
from nrmf_jax.body.contacts import label_contacts

_DEPTHS = np.arange(6) * 0.03
_SKATE_HEIGHT = 0.05


def contact_accuracy(
    joints: Float[ArrayLike, "*batch frames 22 3"],
    truth: Float[ArrayLike, "*batch frames 22 3"],
    *,
    fps: float,
    floor: float = 0.0,
) -> float:
    """The share of frames of toes, ankles, knees and wrists in which both motions agree about contact."""
    return float(np.mean(label_contacts(joints, fps, floor=floor) == label_contacts(truth, fps, floor=floor)))


def penetration(joints: Float[ArrayLike, "*batch 22 3"], *, floor: float = 0.0) -> dict[str, float]:
    """How the toes sink into the floor.

    Returns:
      "below", the share of toe-frames under it; "frequency", that share averaged over depths of 0, 3, ... 15 cm;
      and "distance", the mean depth in metres with zeros counted.
    """
    depth = floor - np.asarray(joints)[..., human.TOES, 1]
    return {
        "below": float(np.mean(depth > 0)),
        "frequency": float(np.mean(depth[..., None] > _DEPTHS)),
        "distance": float(np.maximum(depth, 0).mean()),
    }


def foot_skate(joints: Float[ArrayLike, "*batch frames 22 3"], *, fps: float, floor: float = 0.0) -> float:
    """How fast the better planted toe slides, in m/s, over the frames in which a toe is within 5 cm of the floor.

    A swinging foot passes close to the floor too, so each frame counts only its slower low toe. It is 0 if the feet
    never come that low.
    """
    toes = np.asarray(joints)[..., human.TOES, :]
    speed = np.linalg.norm(np.diff(toes, axis=-3)[..., ::2], axis=-1) * fps
    low = np.maximum(toes[..., 1:, :, 1], toes[..., :-1, :, 1]) - floor < _SKATE_HEIGHT
    slowest = np.where(low, speed, np.inf).min(-1)[low.any(-1)]
    return float(slowest.mean()) if slowest.size else 0.0
