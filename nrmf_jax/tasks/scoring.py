"""The plausibility of each frame of a take."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import far_origin, single
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion, check_motion, shifted
from nrmf_jax.fitting.floor import given_height
from nrmf_jax.fitting.rates import Timeline, resample
from nrmf_jax.fitting.windows import Windows, cut, pad
from nrmf_jax.prior.model import ORDERS, Prior, states
from nrmf_jax.prior.motion_features import STRIDE
from nrmf_jax.prior.motion_field import SLIP_FRAMES
from nrmf_jax.prior.motion_flow import Clips, displacement
from nrmf_jax.prior.projection import percentile
from nrmf_jax.programs import program

_CHUNK = 512
_APART = 0.25  # seconds between the frames named as worst, and the least that a fault lasts
# A frame is named for skating or floating beyond these metres a second and metres, on a body whose lever is a human's.
_SKATING, _FLOATING, _HUMAN_LEVER = 0.09, 0.015, 0.3


@dataclasses.dataclass(frozen=True)
class Scores:
    """How plausible each frame of a take is.

    The fields are "pose", "velocity", "acceleration" and "motion", or those of them that the prior has. Values are NaN
    where a rotation is missing.

    Attributes:
      distance: For each field, each frame's distance from plausible motion.
      percentile: The same as a percentile of real motion, where 50 is typical. NaN if the prior is not calibrated.
      blame: For each field, each joint's share of the squared correction. The root's position counts as joint 0's.
      faults: For "skating" and "floating", the first and last frame of each stretch. Empty without the motion field.
      joints: The names of the columns of `blame`.
      fps: The frame rate.
    """

    distance: dict[str, Float[np.ndarray, " frames"]]
    percentile: dict[str, Float[np.ndarray, " frames"]]
    blame: dict[str, Float[np.ndarray, "frames joints"]]
    faults: dict[str, list[tuple[int, int]]]
    joints: tuple[str, ...]
    fps: float

    def worst(self, field: str, count: int = 3) -> list[tuple[int, str]]:
        """A field's least plausible frames, over a quarter of a second apart, each with the joint most to blame."""
        distance = self.distance[field]
        frames: list[int] = []
        for frame in np.argsort(-distance)[: np.isfinite(distance).sum()].tolist():
            if len(frames) < count and all(abs(frame - other) > _APART * self.fps for other in frames):
                frames.append(frame)
        return [(frame, self.joints[self.blame[field][frame].argmax()]) for frame in frames]

    def summary(self) -> dict[str, float]:
        """Each field's median percentile and its share of frames above 99, and the shares that skate and float."""
        frames = len(self.distance["pose"])
        figures = {"frames": frames, "fps": float(self.fps)}
        for field, ranks in self.percentile.items():
            if len(ranks := np.sort(ranks[np.isfinite(ranks)])):
                figures[f"{field}_percentile"] = float(ranks[len(ranks) // 2])
                figures[f"{field}_above_99"] = float(np.mean(ranks > 99))
        for fault, stretches in self.faults.items():
            figures[fault] = sum(last + 1 - first for first, last in stretches) / frames
        return figures


def score_motion(prior: Prior, motion: Motion, *, floor: float | None = None) -> Scores:
    """Rate each frame and joint of one take, and find where its feet skate or it floats. This cannot be traced.

    Args:
      prior: From `load_prior`.
      motion: At any frame rate, with NaN for what is missing. Without a path, only its poses and their rates are rated.
      floor: The height of a level floor. Without it, a steady height above the ground is no fault.
    """
    check_motion(motion, prior.skeleton)
    motion, height = jax.device_get(motion), given_height(floor)
    if (origin := far_origin(motion.translation)) is not None:
        motion, height = shifted(motion, -origin), height - origin[1]
    columns = _score_frames(prior, np.asarray(motion.rotations[:, 1:], np.float32), motion.fps)
    fields = dict(zip(ORDERS, zip(*columns, strict=True), strict=False))
    faults = {}
    if prior.motion is not None and np.isfinite(motion.translation).any() and np.isfinite(columns[0]).any():
        fields["motion"], flags = _score_windows(prior, motion, height)
        faults = {name: _stretches(flagged, motion.fps) for name, flagged in flags.items()}
    return Scores(
        distance={name: distance for name, (distance, _, _) in fields.items()},
        percentile={name: rank for name, (_, rank, _) in fields.items()},
        blame={name: _shares(squares, distance) for name, (distance, _, squares) in fields.items()},
        faults=faults,
        joints=prior.skeleton.names,
        fps=motion.fps,
    )


def _shares(squares: Float[np.ndarray, "frames joints"], distance: Float[np.ndarray, " frames"]) -> np.ndarray:
    total = np.maximum(squares.sum(1, keepdims=True), np.finfo(np.float32).tiny)
    return np.where(np.isnan(distance)[:, None], np.nan, squares / total)


def _stretches(flagged: Bool[np.ndarray, " frames"], fps: float) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False)).reshape(-1, 2)
    return [(first, stop - 1) for first, stop in edges.tolist() if stop - first >= min(_APART * fps, len(flagged))]


def _score_windows(prior: Prior, motion: Motion, floor: float) -> tuple[tuple[np.ndarray, ...], dict[str, np.ndarray]]:
    """The motion field's scores, and its faults. Gaps are bridged for the sake of the frames around them."""
    whole = np.isfinite(motion.rotations).all((1, 2)) & np.isfinite(motion.translation).all(1)
    path = quat.fill_vectors(np.asarray(motion.translation), np.zeros(3))
    timeline = Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    filled = Motion(motion.skeleton, quat.fill(np.asarray(motion.rotations)), path, motion.fps)
    working = resample(filled, timeline.working_frames, timeline.working_fps)

    def judge(valid: Array, rotations: Array, translation: Array) -> tuple[Array, ...]:
        return _judge(prior, single(Clips(working.skeleton, rotations, translation, floor, valid)))  # type: ignore[arg-type]

    padded = cut((working.rotations, working.translation), pad(working.frames).frames)
    found = Windows.plan(working.frames).map(judge, *padded)
    distance, rank, skating, floating, away = cut(found, timeline.nearest_working)
    faults = {"skating": whole & (skating > _SKATING), "floating": whole & (floating > _FLOATING)}
    return (np.where(whole, distance, np.nan), np.where(whole, rank, np.nan), away), faults


@program
def _judge(prior: Prior, clip: Clips) -> tuple[Array, ...]:
    field, clips = prior.motion_prior(), jax.tree.map(lambda leaf: leaf[None], clip)
    distance, skating, floating = (
        jnp.repeat(x[0], STRIDE) for x in field.judge(clips.features(prior.statistics.mean_pose))
    )
    away = jnp.sum(displacement(field.energy, prior.statistics.mean_pose, clips)[0] ** 2, -1)
    speed = _HUMAN_LEVER * skating * prior.config.fps / SLIP_FRAMES
    return (
        distance,
        percentile(prior, distance, field="motion"),
        speed,
        _HUMAN_LEVER * floating,
        away[:, :-1].at[:, 0].add(away[:, -1]),
    )


def _score_frames(prior: Prior, pose: Float[np.ndarray, "frames joints 4"], fps: float) -> list[np.ndarray]:
    """Distances, percentiles and squared corrections, by field. Velocities span about one frame of the prior's rate."""
    frames = np.arange(len(pose))
    stride = max(1, min(round(fps / prior.config.fps), (len(pose) - 1) // 2))
    # The first and last frames borrow the rates of the nearest frame that has neighbours on both sides.
    middle = np.clip(frames, stride, max(len(pose) - 1 - stride, stride))
    around = np.minimum(np.stack([middle - stride, middle, middle + stride], 1), len(pose) - 1)
    chunks = (np.minimum(start + np.arange(_CHUNK), len(pose) - 1) for start in frames[::_CHUNK])
    parts = [_score(prior, pose[rows], pose[around[rows]], fps / stride) for rows in chunks]
    return [np.concatenate(column, 1)[:, : len(pose)] for column in zip(*parts, strict=True)]


@program
def _score(prior: Prior, pose: Array, around: Array, fps: float) -> tuple[Array, ...]:
    _, velocity, acceleration = states(around, fps)
    inputs = geometry.normalize(pose), velocity[:, 1], acceleration[:, 1]
    columns = []
    for order in range(len(prior.fields)):
        distance, gradient = prior.displacement(*inputs[: order + 1])
        rank = percentile(prior, distance, field=ORDERS[order]) if prior.config.calibrated else jnp.nan
        rank = jnp.where(jnp.isnan(distance), jnp.nan, rank)
        columns.append((distance, rank, jnp.pad(jnp.sum(gradient**2, -1), ((0, 0), (1, 0)))))
    return tuple(jnp.stack(column) for column in zip(*columns, strict=True))
