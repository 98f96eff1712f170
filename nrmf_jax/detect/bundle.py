"""The turns and the path of a camera that travels, by bundle adjustment of the corners in its background.

The frames that share a keyframe are adjusted together. Each corner has one unknown, its depth in the keyframe, and
corners that outlast a keyframe hand their depths on, so that the whole path has one unit. Lengths in an image are in
pixels from its centre.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

_NOISE = 0.4  # pixels by which a tracked corner drifts
_INDEPENDENT = 4  # frames: the drift lasts, so all those of a keyframe tell only as much as so many
_SCALES = (8, 8, 4, 4, 2, 2, 2, *[1] * 23)  # pixels: the robust loss narrows from step to step
_DEPTH_SPREAD = (0.2, 1.0)  # of the logarithm of a corner's depth: the least if it is handed on, and that of a new one
_STEP_SPREAD = 0.3  # of the camera's travel from a keyframe, in the background's usual depth
_SLOPES = np.array(
    [[0, 0], [0, -1.5], [1.5, 0], [-1.5, 0]]
)  # of the logarithm of depth across the image, to start from
_NEAREST = 0.05  # of its depth in the keyframe, at which a corner is still projected
_DAMPING, _SETTLED = 1e-4, 1e-3  # shares of the diagonal at first, and of the cost that a step must gain


class Depths(NamedTuple):
    """The logarithm of each corner's depth, and one over its variance, which is zero if nothing is known."""

    log: Float[np.ndarray, " corners"]
    precision: Float[np.ndarray, " corners"]


class Bundle(NamedTuple):
    """A point x in the keyframe's camera is at `rotations @ x + translations` in each frame's.

    Attributes:
      misses: In pixels, with NaN for corners that were lost.
    """

    rotations: Float[np.ndarray, "frames 3 3"]
    translations: Float[np.ndarray, "frames 3"]
    depths: Depths
    misses: Float[np.ndarray, "frames corners"]
    cost: float


def adjust(
    pairs: Float[np.ndarray, "frames 2 corners 2"], focal: float, turns: np.ndarray, known: Depths | None = None
) -> Bundle:
    """The best of several starts, since a relief and its inverse look much alike.

    Args:
      pairs: Each corner's place in the keyframe and in the frame, or NaN.
      focal: In pixels.
      turns: The rotations that explain the pairs best if the camera does not travel.
      known: From `handed_on`.
    """
    corners = pairs.shape[2]
    known = known or Depths(np.zeros(corners), np.zeros(corners))
    prior = Depths(known.log, np.maximum(known.precision, _DEPTH_SPREAD[1] ** -2))
    few = sample(len(pairs))
    starts = known.log + _SLOPES @ _in_keyframe(pairs, focal)[:, :2].T
    best = min((_descend(pairs[few], focal, prior, turns[few], log) for log in starts), key=lambda each: each.cost)
    return best if len(few) == len(pairs) else _descend(pairs, focal, prior, turns, best.depths.log)


def sample(frames: int) -> Int[np.ndarray, " few"]:
    """The last of so many frames, and a few before it, which tell nearly as much as all."""
    return np.unique(np.ceil(np.linspace(0, frames, _INDEPENDENT + 1)[1:]).astype(int)) - 1


def handed_on(bundle: Bundle, pairs: np.ndarray, later: np.ndarray, focal: float) -> Depths:
    """The depths for the `later` pairs, whose keyframe is the last frame of `pairs`. New corners get the median."""
    points = _in_keyframe(pairs, focal) * np.exp(bundle.depths.log)[:, None]
    log = np.log(np.maximum(points @ bundle.rotations[-1, 2] + bundle.translations[-1, 2], _NEAREST * points[:, 2]))
    explained = bundle.misses[-1] < 2 * _SCALES[-1]
    kept = explained & (pairs[-1, 1] == later[0, 0]).all(-1)
    usual = np.median(log[explained]) if explained.any() else np.median(bundle.depths.log)
    return Depths(np.where(kept, log, usual), kept * np.minimum(bundle.depths.precision, _DEPTH_SPREAD[0] ** -2))


def _in_keyframe(pairs: np.ndarray, focal: float) -> Float[np.ndarray, "corners 3"]:
    """The corners at a depth of one."""
    return np.pad(np.nan_to_num(pairs[0, 0]) / focal, ((0, 0), (0, 1)), constant_values=1).astype(float)


def _descend(pairs: np.ndarray, focal: float, prior: Depths, rotations: np.ndarray, log: np.ndarray) -> Bundle:
    """Levenberg-Marquardt under Cauchy's loss. The frames' poses are eliminated by the Schur complement."""
    frames = len(pairs)
    rays, seen = _in_keyframe(pairs, focal), np.nan_to_num(pairs[:, 1])
    present = np.isfinite(pairs[:, 1, :, 0])
    weight = present * min(_INDEPENDENT / frames, 1) / _NOISE**2
    stiffness = np.repeat([1e-6, min(_INDEPENDENT / frames, 1) / _STEP_SPREAD**2], 3)

    def project(rotations: np.ndarray, translations: np.ndarray, log: np.ndarray) -> tuple[np.ndarray, ...]:
        shifts = np.exp(-log)[:, None] * translations[:, None]
        points = rays @ rotations.mT + shifts
        depth = np.maximum(points[..., 2:], _NEAREST)
        return points[..., :2] / depth, depth, shifts

    def cost(image: np.ndarray, translations: np.ndarray, log: np.ndarray, scale: float) -> float:
        data = weight * scale**2 * np.log1p(np.sum((focal * image - seen) ** 2, -1) / scale**2)
        return float(data.sum() + prior.precision @ (log - prior.log) ** 2 + stiffness[-1] * np.sum(translations**2))

    translations, damping, precision = np.zeros((frames, 3)), _DAMPING, prior.precision
    image, depth, shifts = project(rotations, translations, log)
    for scale in _SCALES:
        misses = focal * image - seen
        roots = np.sqrt(weight / (1 + np.sum(misses**2, -1) / scale**2))[..., None]
        # A step turns and shifts the camera on its own axes.
        x, y = np.moveaxis(image, -1, 0)
        near = np.exp(-log) / depth[..., 0]
        rows = [[-x * y, 1 + x**2, -y, near, 0 * x, -x * near], [-1 - y**2, x * y, x, 0 * x, near, -y * near]]
        by_pose = np.moveaxis(np.array(rows), (0, 1), (2, 3)) * (focal * roots)[..., None]
        by_depth = (image * shifts[..., 2:] - shifts[..., :2]) / depth * focal * roots
        misses *= roots

        flat = by_pose.reshape(frames, -1, 6)
        blocks = flat.mT @ flat + np.diag(stiffness)
        inverse = np.linalg.inv(blocks * (1 + damping * np.eye(6)))
        coupling = np.einsum("tcxp,tcx->tpc", by_pose, by_depth)
        pull = flat.mT @ misses.reshape(frames, -1, 1) + (stiffness * np.pad(translations, ((0, 0), (3, 0))))[..., None]
        precision = prior.precision + np.sum(by_depth**2, (0, 2))
        eliminated = (inverse @ coupling).reshape(6 * frames, -1)
        matrix = np.diag((1 + damping) * precision) - coupling.reshape(6 * frames, -1).T @ eliminated
        gradient = np.sum(by_depth * misses, (0, 2)) + prior.precision * (log - prior.log) - pull.ravel() @ eliminated
        deeper = -np.linalg.solve(matrix, gradient).clip(-1, 1)
        step = -(inverse @ (pull + coupling @ deeper[:, None]))[..., 0]

        turn = Rotation.from_rotvec(step[:, :3]).as_matrix()
        trial = turn @ rotations, (turn @ translations[..., None])[..., 0] + step[:, 3:], log + deeper
        projected = project(*trial)
        before, after = cost(image, translations, log, scale), cost(projected[0], *trial[1:], scale)
        damping *= 0.2 if after < before else 20
        if after < before:
            (rotations, translations, log), (image, depth, shifts) = trial, projected
        if scale == _SCALES[-1] and abs(before - after) < _SETTLED * before:
            break
    lengths = np.where(present, np.linalg.norm(focal * image - seen, axis=-1), np.nan)
    return Bundle(rotations, translations, Depths(log, precision), lengths, cost(image, translations, log, _SCALES[-1]))
