"""The up axis of SMPL parameters, which only our own results record."""

import dataclasses

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.axes import UP_AXES, lying_note, to_y_up
from nrmf_jax.body.posing import world_frames
from nrmf_jax.io.smpl_take import SmplTake, up_rotation

_JUDGED = 200  # frames
_ERECT, _LEVEL = 0.75, 0.9  # cosines to the vertical, of a standing body and of a planted sole
_ON_FLOOR = 0.15  # metres from zero to the lowest joint
_LYING = 0.3  # metres from the floor to the pelvis


def stood_up(take: SmplTake, *, customary: bool) -> SmplTake:
    """The take on the axis along which its body stands.

    Where `take.up` is `customary` for its format, the body may really be lying or swimming. It is then turned only if
    its soles are level too, and it does not rest on the customary floor.
    """
    whole = np.flatnonzero(np.isfinite(take.motion.rotations).all((1, 2)))
    if not human.is_human(take.motion.skeleton) or not len(whole):
        return take
    rows, motion = whole[:: 1 + len(whole) // _JUDGED], take.motion
    some = dataclasses.replace(
        motion, rotations=motion.rotations[rows], translation=np.nan_to_num(motion.translation[rows])
    )
    (joints, matrices), back = world_frames(some), up_rotation(take.up)
    joints, soles = joints @ back, matrices[:, human.indices("ankle"), :, 1] @ back
    trunk = quat.unit(np.sum(joints[:, human.indices("shoulder")] - joints[:, human.indices("ankle")], 1))
    up = max(UP_AXES, key=lambda name: trunk.sum(0) @ UP_AXES[name])
    if up == take.up or not customary:
        return _turned(take, up)
    if np.mean(trunk @ UP_AXES[up] > _ERECT) <= 0.5:
        return take
    usual, other = joints @ UP_AXES[take.up], joints @ UP_AXES[up]
    rests = _on_floor(usual) and np.percentile(usual[:, 0], 90) < _LYING and not _on_floor(other)
    if rests or np.median((soles @ UP_AXES[up]).max(1)) < _LEVEL:
        return dataclasses.replace(take, notes=(*take.notes, lying_note(up)))
    note = f"the body stands along {up.upper()}, not this format's usual {take.up.upper()}"
    return dataclasses.replace(_turned(take, up), notes=(*take.notes, note))


def _on_floor(heights: Float[np.ndarray, "frames joints"]) -> bool:
    return bool(np.percentile(np.abs(heights.min(1)), 75) < _ON_FLOOR)


def _turned(take: SmplTake, up: str) -> SmplTake:
    """The same numbers in the file, read with another axis up."""
    turn, rotations = quat.multiply(to_y_up(up), quat.inverse(to_y_up(take.up))), np.array(take.motion.rotations)
    rotations[:, 0] = quat.multiply(turn, rotations[:, 0])
    path = (take.motion.translation @ up_rotation(take.up) @ up_rotation(up).T).astype(np.float32)
    return dataclasses.replace(
        take, motion=dataclasses.replace(take.motion, rotations=rotations, translation=path), up=up
    )
