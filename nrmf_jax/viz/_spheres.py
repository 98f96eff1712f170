"""Where each bone points, as a density on a sphere."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float
from PIL import Image

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.viz._pictures import _FAINT, _INK, _check, _line, _write

_POINTS, _GRID = 10_000, 56
_LAG = 0.2  # seconds that a transition spans; a single frame's would all fall within one kernel
_DECADES = 3
_RAMP = np.array([(226, 230, 238), (104, 160, 226), (96, 190, 160), (240, 210, 90), (226, 84, 60)], float)
_USUAL = ("left_hip", "left_knee", "left_ankle", "spine1", "neck", "left_shoulder", "left_elbow")


def joint_densities(
    rows: Mapping[str, Motion],
    *,
    joints: Sequence[str] | None = None,
    of: Literal["pose", "transition"] = "pose",
    bandwidth: float = 0.08,
    size: int = 160,
) -> Image.Image:
    """A row of spheres for each motion or batch of motions, and a column for each joint.

    A sphere shows where the joint turns its bone, by a von Mises-Fisher kernel density. The spheres of a column share
    a logarithmic scale of three decades, and are seen from above the first row's mean direction.

    Args:
      rows: By label, all with the same joints.
      joints: Their names. By default seven typical ones of a human, or the first seven of another skeleton.
      of: The joint's rotation in its parent, or its change over 0.2 s.
      bandwidth: Of the kernel, in radians.
      size: Of a sphere, in pixels.
    """
    _check(size)
    if len({motion.skeleton.names for motion in rows.values()}) != 1:
        raise InputError("densities need at least one motion, and the same joints in all; retarget them first")
    skeleton = next(iter(rows.values())).skeleton
    names = joints or (_USUAL if human.is_human(skeleton) else skeleton.names[1:8])
    if unknown := [name for name in names if name not in skeleton.names]:
        raise InputError(f"no joint {unknown[0]!r}; choose from {', '.join(skeleton.names)}")
    if of not in ("pose", "transition") or not bandwidth > 0:
        raise InputError("densities are of 'pose' or 'transition' with a positive bandwidth; change the options")

    line, cell = _line(size), size + size // 8
    sheet = Image.new("RGB", (len(names) * cell, len(rows) * (size + line) + line), "white")
    for column, name in enumerate(names):
        points = [_directions(label, motion, skeleton.names.index(name), of) for label, motion in rows.items()]
        view = quat.between(np.array([0.0, 0, 1]), points[0].mean(0) + 1e-9)
        seen = quat.rotate(view, _hemisphere(_GRID))
        densities = np.stack([density(each, seen, bandwidth) for each in points])
        for row, level in enumerate(1 + np.log10(densities / densities.max() + 1e-9) / _DECADES):
            sheet.paste(_paint(level, size), (column * cell + size // 16, row * (size + line) + line))
        _write(sheet, name, column * cell + cell // 2, sheet.height - line, cell, line, _FAINT)
    for row, label in enumerate(rows):
        _write(sheet, label, sheet.width // 2, row * (size + line), sheet.width, line, _INK)
    return sheet


def density(points: Float[np.ndarray, "points 3"], at: Float[np.ndarray, "*grid 3"], bandwidth: float) -> np.ndarray:
    """The von Mises-Fisher kernel density of unit vectors, per steradian."""
    kappa = bandwidth**-2
    exponents = np.float32(kappa) * (at.astype(np.float32) @ points.astype(np.float32).T - 1)
    return np.exp(np.maximum(exponents, -50)).mean(-1) * kappa / (2 * np.pi * -np.expm1(-2 * kappa))


def _directions(label: str, motion: Motion, joint: int, of: str) -> Float[np.ndarray, "points 3"]:
    """The joint's bone, which leads to its first child or else continues its parent's, under each rotation."""
    parents, offsets = (
        motion.skeleton.parents,
        np.reshape(motion.skeleton.offsets, (-1, *motion.rotations.shape[-2:-1], 3)),
    )
    bone = offsets[0, parents.index(joint) if joint in parents else joint]
    rotations = quat.unit(np.asarray(motion.rotations)[..., joint, :])
    if of == "transition":
        lag = max(1, round(_LAG * motion.fps))
        rotations = quat.multiply(quat.inverse(rotations[..., :-lag, :]), rotations[..., lag:, :])
    rotations = rotations[np.isfinite(rotations).all(-1)]
    if not len(rotations):
        raise InputError(f"{label}: has no {of} of {motion.skeleton.names[joint]}; give a longer motion")
    return quat.rotate(rotations[:: -(-len(rotations) // _POINTS)], quat.unit(bone) if bone.any() else np.eye(3)[1])


def _hemisphere(size: int) -> Float[np.ndarray, "size size 3"]:
    """The point of the sphere under each pixel; beyond its rim, the nearest on the rim."""
    x, y = np.meshgrid(*[(np.arange(size) + 0.5) * 2 / size - 1] * 2)
    return quat.unit(np.stack([x, -y, np.sqrt(np.maximum(1 - x**2 - y**2, 0))], -1))


def _paint(level: Float[np.ndarray, "grid grid"], size: int) -> Image.Image:
    """A shaded sphere, with a ring every 30 degrees from its middle."""
    fine = np.asarray(Image.fromarray(level.astype(np.float32)).resize((2 * size,) * 2, Image.Resampling.BICUBIC))
    colour = np.stack([np.interp(fine, np.linspace(0, 1, len(_RAMP)), channel) for channel in _RAMP.T], -1)
    normals = _hemisphere(2 * size)
    radius = np.hypot(normals[..., :1], normals[..., 1:2])
    rings = np.abs(radius - np.sin(np.radians([30, 60]))).min(-1, keepdims=True) < 1 / size
    colour *= (0.8 + 0.2 * normals @ np.array([[-0.3], [0.4], [0.87]])) * (1 - 0.15 * rings)
    return Image.fromarray(np.where(normals[..., 2:] > 0, colour, 255).clip(0, 255).astype(np.uint8)).reduce(2)
