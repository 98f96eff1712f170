"""The front door for files of rotations: any of them in as a `Motion`, and a `Motion` out as any of them."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from nrmf_jax.body import human, own_joints, retarget
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.io import acclaim, bvh

READABLE = (".bvh", ".amc")


@dataclasses.dataclass(frozen=True)
class Take:
    """A file's motion in metres with Y up, and one line on how the file was understood."""

    motion: Motion
    description: str


def read_take(
    path: str | os.PathLike[str],
    *,
    fps: float | None = None,
    units: str | float | None = None,
    up: str | None = None,
    rest: str | None = None,
    mapping: Mapping[str, str] | None = None,
    skeleton: Skeleton | Literal["own"] | None = None,
) -> Take:
    """Read a take, by its suffix."""
    rig = acclaim.read_amc(path) if Path(path).suffix.lower() == ".amc" else bvh.read_bvh(path).animation
    rig = dataclasses.replace(rig, fps=fps or rig.fps)
    try:
        if skeleton is None or (skeleton != "own" and human.is_human(skeleton)):
            binding = retarget.bind(rig, units=units, up=up, rest=rest, mapping=mapping)
            return Take(retarget.retarget(rig, binding), binding.description)
        own = own_joints.measure(rig, units=units, up=up, skeleton=None if skeleton == "own" else skeleton)
        return Take(own_joints.to_motion(rig, own), own.description)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
