"""What the page and the pictures share: each row as a moving skin, and a camera that follows it."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.ndimage import gaussian_filter1d

from nrmf_jax.body import human, skins
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError

Rows = Mapping[str, Motion | Float[ArrayLike, "frames joints 3"]]
Betas = Mapping[str, Float[ArrayLike, " betas"]]

COLOURS = ((104, 160, 226), (96, 190, 160), (170, 142, 220), (226, 186, 96), (222, 132, 164))
DOTS = (240, 128, 80)
# The camera looks down by PITCH radians from DISTANCE sizes away, and sees one size from top to bottom.
PITCH, DISTANCE = 0.2, 2.6


@dataclasses.dataclass(frozen=True)
class Framing:
    """How a figure is filmed: the point looked at in each frame, the height in view, and the side seen."""

    targets: Float[np.ndarray, "frames 3"]
    size: float
    floor: float
    yaw: float


@dataclasses.dataclass(frozen=True)
class Figure:
    """One row, ready to draw."""

    label: str
    colour: tuple[int, int, int]
    fps: float
    skin: skins.Skin
    positions: Float[np.ndarray, "frames parts 3"]
    matrices: Float[np.ndarray, "frames parts 3 3"]
    framing: Framing

    @property
    def seconds(self) -> float:
        """The time of the last frame."""
        return (len(self.positions) - 1) / self.fps

    def frame(self, time: float) -> int:
        """The nearest frame. A figure that has ended holds its last."""
        return min(round(time * self.fps), len(self.positions) - 1)


def stage(rows: Rows, body: BodyModel | None, fps: float | None, betas: Betas | None) -> list[Figure]:
    """The rows as figures. Versions of one take share a camera, so that their differences show."""
    if not rows:
        raise InputError("nothing to draw; give at least one motion")
    if fps is None:
        fps = next((row.fps for row in rows.values() if isinstance(row, Motion)), 30.0)
    if not 0 < fps < np.inf:
        raise InputError(f"a frame rate of {fps} is impossible; give a positive one")
    figures: list[Figure] = []
    for label, row in rows.items():
        if isinstance(row, Motion):
            colour = COLOURS[sum(figure.colour != DOTS for figure in figures) % len(COLOURS)]
            figures.append(_moving(label, colour, row, body, (betas or {}).get(label)))
        else:
            figures.append(_dotted(label, np.asarray(row, np.float64), fps))
    leaders = sorted(figures, key=lambda figure: (figure.colour == DOTS, -figure.framing.size))
    figures = [dataclasses.replace(figure, framing=_shared_framing(figure, leaders)) for figure in figures]
    counts = {label: np.shape(row)[1] for label, row in rows.items() if not isinstance(row, Motion)}
    # Dots are sized for the camera that they end up with.
    return [
        dataclasses.replace(f, skin=_dots(counts[f.label], f.framing.size)) if f.colour == DOTS else f for f in figures
    ]


def _moving(
    label: str, colour: tuple[int, int, int], motion: Motion, body: BodyModel | None, betas: ArrayLike | None
) -> Figure:
    if motion.rotations.ndim != 3 or not motion.frames:
        raise InputError(f"{label}: rotations of shape {motion.rotations.shape}; draw one take that has frames")
    positions, matrices = world_frames(motion)
    framing = _framing(label, positions, motion.fps, is_human=human.is_human(motion.skeleton))
    return Figure(label, colour, motion.fps, skins.bind(motion.skeleton, body, betas), positions, matrices, framing)


def _dotted(label: str, joints: np.ndarray, fps: float) -> Figure:
    if joints.ndim != 3 or joints.shape[2] != 3:
        raise InputError(f"{label}: an array of shape {joints.shape}; joint positions are (frames, joints, 3)")
    joints = np.where(np.isfinite(joints).all(-1, keepdims=True), joints, np.nan)
    count = joints.shape[1]
    framing = _framing(label, joints, fps, is_human=count == 22)
    above = list(human.PARENTS[1:]) if count == 22 else []
    skin = _dots(count, framing.size)
    bones = skins.aim(joints[:, 1 : len(above) + 1] - joints[:, above])
    matrices = np.concatenate([np.broadcast_to(np.eye(3), (*joints.shape, 3)), bones], 1)
    return Figure(label, DOTS, fps, skin, np.concatenate([joints, joints[:, above]], 1), matrices, framing)


def _dots(count: int, size: float) -> skins.Skin:
    shapes = [skins.ball(0.014 * size)] * count + [skins.tube(0.005 * size)] * (21 if count == 22 else 0)
    return skins.join([(part, *shape) for part, shape in enumerate(shapes)], np.zeros((len(shapes), 3)))


def _framing(label: str, joints: np.ndarray, fps: float, *, is_human: bool) -> Framing:
    seen = np.flatnonzero(np.isfinite(joints).all(-1).any(-1))
    if not len(seen):
        raise InputError(f"{label}: every position is missing, so there is nothing to draw")
    low, high = np.nanmin(joints[seen], 1), np.nanmax(joints[seen], 1)
    extent = float(np.percentile((high - low).max(1), 95)) or 1.0
    floor = float(np.percentile(low[:, 1], 15))
    floor = 0.0 if abs(floor) < 0.08 * extent else floor - 0.02 * extent
    middles = np.stack([np.interp(np.arange(len(joints)), seen, axis) for axis in ((low + high) / 2).T], 1)
    # Mirrored through its ends, so that the camera keeps up with a take that starts or stops at speed.
    margin = min(int(fps) + 1, len(joints))
    padded = np.pad(middles, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    targets = gaussian_filter1d(padded, margin / 4, axis=0, mode="nearest")[margin:-margin]
    if is_human:  # The head rises above its joint, and the camera does not bob with each step.
        targets[:, 1] = np.maximum(targets[:, 1], floor + 0.58 * extent)
    across = np.nansum(joints[:, 1] - joints[:, 2], 0) if is_human else np.array([1.0, 0, 0])
    return Framing(targets, 1.45 * extent, floor, float(np.arctan2(-across[2], across[0])) - 0.7)


def _shared_framing(figure: Figure, leaders: list[Figure]) -> Framing:
    """The framing of the first leader that this figure stays close to; at worst its own."""
    own = figure.framing
    for leader in leaders:
        frames = (np.arange(len(own.targets)) * leader.fps / figure.fps).round().astype(int)
        targets = leader.framing.targets[np.minimum(frames, len(leader.positions) - 1)]
        near = np.percentile(np.linalg.norm(targets - own.targets, axis=1), 95) < 0.3 * leader.framing.size
        alike = 0.8 < own.size / leader.framing.size < 1.25 and np.cos(own.yaw - leader.framing.yaw) > 0.7
        if near and (alike or figure.colour == DOTS):
            return dataclasses.replace(leader.framing, targets=targets)
    return own
