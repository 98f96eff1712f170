"""Writing Biovision hierarchy files, in UTF-8 with six decimals."""

import dataclasses
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.bvh import POSITIONS, Bvh
from nrmf_jax.rigs.rig import Animation

_ZXY = ("Zrotation", "Xrotation", "Yrotation")
# Where an adult's last bones end, in centimetres.
_TIPS = {"head": (0, 18, 0), "left_wrist": (16, 0, 0), "right_wrist": (-16, 0, 0), "left_foot": (0, 0, 6)}
_TIPS["right_foot"] = _TIPS["left_foot"]


def motion_as_rig(motion: Motion) -> Animation:
    """A motion in centimetres, as BVH's readers expect, with an end to every last bone."""
    rig = in_centimetres(Animation.from_motion(motion), 1.0)
    if rig.names[: len(human.NAMES)] != human.NAMES:
        return rig
    size = np.linalg.norm(rig.offsets[human.indices("knee", "ankle")], axis=-1).sum() / 157
    tips = {joint: size * np.array(_TIPS[rig.names[joint]]) for joint in rig.tips if rig.names[joint] in _TIPS}
    return dataclasses.replace(rig, tips={**rig.tips, **tips})


def in_centimetres(rig: Animation, metres_per_unit: float) -> Animation:
    """A scene's rig in the unit that BVH's readers expect, with an end to every last bone."""
    size = 100 * metres_per_unit
    tips = {joint: size * offset / 2 for joint, offset in enumerate(rig.offsets) if joint not in rig.parents}
    tips |= {joint: size * tip for joint, tip in rig.tips.items()}
    positions = {joint: size * path for joint, path in rig.positions.items()}
    offsets = size * rig.offsets
    offsets[0] *= 0 not in positions  # Some readers add the root's offset to its channels.
    return dataclasses.replace(rig, offsets=offsets, tips=tips, positions=positions)


def write_bvh(
    path: str | os.PathLike[str], rig: Animation, *, like: Bvh | None = None, channels: Sequence[tuple[str, ...]] = ()
) -> None:
    """Write an animation.

    Args:
      path: The file.
      rig: The animation.
      like: A file of the same rig and length, whose channels and unchanged cells are kept.
      channels: Otherwise, each joint's channels. They are kept wherever they can hold its motion.
    """
    given = list(channels) or [()] * len(rig.names)
    channels = like.channels if like else [_enough(rig, joint, names) for joint, names in enumerate(given)]
    starts = np.cumsum([0, *map(len, channels)])
    order = _depth_first(rig.parents)
    places = dict(zip(order, np.cumsum([0, *(len(channels[joint]) for joint in order)]), strict=False))
    values = np.empty((len(rig.rotations), starts[-1]))
    for joint, names in enumerate(channels):
        block = values[:, places[joint] : places[joint] + len(names)]
        if turning := [i for i, name in enumerate(names) if name not in POSITIONS]:
            axes = "".join(names[i][0] for i in turning)
            old = like.values[:, starts[joint] + np.array(turning)] if like else None
            block[:, turning] = _angles(axes, rig.rotations[:, joint], old)
        for i, name in enumerate(names):
            if name in POSITIONS:
                block[:, i] = rig.positions[joint][:, POSITIONS.index(name)]
    frame_time = like.frame_time if like and like.animation.fps == rig.fps else round(1 / rig.fps, 9)

    row = " ".join(["%.6f"] * values.shape[1]) + "\n"
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file,
    ):
        file.writelines(line + "\n" for line in _hierarchy(rig, channels, order))
        file.write(f"MOTION\nFrames: {len(values)}\nFrame Time: {_exact(frame_time)}\n")
        file.writelines(row % tuple(frame.tolist()) for frame in values)


def _enough(rig: Animation, joint: int, given: tuple[str, ...]) -> tuple[str, ...]:
    needed = (POSITIONS if joint in rig.positions else ()) + _ZXY
    return given if set(needed) <= set(given) else needed


def _depth_first(parents: tuple[int, ...]) -> list[int]:
    order, stack = [], [-1]
    while stack:
        order.append(stack.pop())
        stack += [joint for joint, parent in enumerate(parents) if parent == order[-1]][::-1]
    return order[1:]


def _hierarchy(rig: Animation, channels: Sequence[tuple[str, ...]], order: list[int]) -> Iterator[str]:
    yield "HIERARCHY"
    stack: list[int] = []
    for joint in [*order, None]:
        while stack and (joint is None or stack[-1] != rig.parents[joint]):
            tip, indent = rig.tips.get(stack.pop()), "\t" * len(stack)
            if tip is not None:
                yield from (f"{indent}\t{line}" for line in ("End Site", "{", f"\tOFFSET {_exact(*tip)}", "}"))
            yield indent + "}"
        if joint is not None:
            indent, name = "\t" * len(stack), re.sub(r"(?<![\udc80-\udcff])[{}]|[\r\n\0]", "_", rig.names[joint])
            yield f"{indent}{'JOINT' if stack else 'ROOT'} {name}"
            yield indent + "{"
            yield f"{indent}\tOFFSET {_exact(*rig.offsets[joint])}"
            yield " ".join([f"{indent}\tCHANNELS {len(channels[joint])}", *channels[joint]])
            stack.append(joint)


def _exact(*values: float) -> str:
    return " ".join(np.format_float_positional(value, precision=17, trim="0") for value in values)


def _angles(
    axes: str, rotations: Float[np.ndarray, "frames 4"], old: Float[np.ndarray, "frames axes"] | None
) -> Float[np.ndarray, "frames axes"]:
    """Euler angles in degrees, as near as can be to the `old` ones, or else on curves without needless jumps."""
    full = axes + "".join(axis for axis in "XYZ" if axis not in axes)
    near = np.degrees(quat.to_euler(full, rotations))
    known = ~np.isnan(near).any(-1)
    near, angles = near[known], np.full((len(rotations), len(axes)), np.nan)
    far = near * [1, -1, 1] + 180  # The same rotations.
    before = np.zeros((len(rotations), len(axes))) if old is None else quat.fill_vectors(old, np.zeros(3))

    def gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.abs((a - b + 180) % 360 - 180).sum(-1)

    if old is not None or len(axes) < 3:
        # Each frame stays close to what it was, so that curves look as before and missing axes stay near zero.
        target = np.pad(before[known], ((0, 0), (0, 3 - len(axes))))
        chosen = np.where((gap(far, target) < gap(near, target))[:, None], far, near)
        angles[known] = (target + (chosen - target + 180) % 360 - 180)[:, : len(axes)]
    elif known.any():
        switches = np.cumsum(np.r_[False, gap(far[1:], near[:-1]) < gap(near[1:], near[:-1])])
        angles[known] = np.unwrap(np.where(switches[:, None] % 2, far, near), period=360, axis=0)
    if old is None:
        return angles
    turned = quat.angle(quat.multiply(quat.inverse(quat.from_euler(axes, np.radians(old))), rotations))
    return np.where(((turned < 2e-6) | (~known & np.isnan(old).any(-1)))[:, None], old, angles)
