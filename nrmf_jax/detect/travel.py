"""How far a camera travels, from the steps of the person whom it films. NumPy only.

The background gives the camera's path in an unknown unit. A body that was fitted as if the camera stayed in place
slides backwards along that path, and the right unit is the one that stops whatever is planted. Where the background
does not tell, what is planted gives the camera's velocity itself. Both are linear splines in time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

from nrmf_jax.body import keypoints
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames

_SUPPORTS = keypoints.among("knee", "ankle", "big_toe", "wrist")
_RESTING = np.where(keypoints.FEET, 0.02, 0.06)  # metres above the floor
_LOW = 0.08  # metres above the lowest support, over which the chance of being planted falls by a factor of e
_LAG = 0.13  # seconds over which velocities are measured, and for which their errors last
_SLIP = 0.1  # m/s: the error in a planted point's velocity across the line of sight
_IN_DEPTH = 10  # times as large along it. A fit shortens strides towards the camera
_WIDTHS = (10, 6, 4, 2.5, 1.5, 1, 1, 1, 1, 1)  # of the robust loss, in those errors, in each round
_UNITS = np.append(0, np.geomspace(0.5, 100, 260))  # metres that are tried. The unit is about the background's depth
_USUAL_UNIT = (6.0, 30.0)  # metres: its mean and its spread
_UNIT_KNOTS, _VELOCITY_KNOTS = 4.0, 0.5  # seconds between the knots of those splines
_DRIFT = 0.03  # the share by which the unit changes from one knot to the next
_ACCELERATION, _SPEED = np.array([0.3, 0.03, 0.3]), np.array([3, 0.1, 3])  # m/s: of a camera between knots, and at all
_OFTEN = 0.3  # of the frames in which the person is seen


class _Evidence(NamedTuple):
    """For each interval and support: the camera's velocity if that is planted, in units of its error.

    Attributes:
      whitening: What takes a velocity to those units.
      chances: That it is planted.
    """

    velocities: Float[np.ndarray, "intervals supports 3"]
    whitening: Float[np.ndarray, "intervals supports 3 3"]
    chances: Float[np.ndarray, "intervals supports"]

    def whitened(self, velocities: Float[np.ndarray, "intervals 3"]) -> Float[np.ndarray, "intervals supports 3"]:
        return np.einsum("tkxy,ty->tkx", self.whitening, velocities)


def find_travel(
    motion: Motion, seen: Bool[np.ndarray, "frames 25"], steps: Float[np.ndarray, "frames 3"]
) -> Float[np.ndarray, "frames 3"]:
    """The camera's place in each frame, in metres from the first.

    Args:
      motion: Fitted in a level world whose origin goes along with the camera.
      seen: Its keypoints that were detected.
      steps: The camera's since the frame before, in that world and any unit; NaN where they are unknown.
    """
    frames, fps = motion.frames, motion.fps
    if frames <= (lag := max(round(_LAG * fps), 1)):
        return np.zeros((frames, 3))
    evidence = _planted(motion, seen, lag)
    unknown = ~np.isfinite(steps).all(1)
    steps = np.where(unknown[:, None], 0, steps)

    times = np.arange(frames) / fps
    units, velocities = _hat_functions(times, _UNIT_KNOTS), _hat_functions(times, _VELOCITY_KNOTS)
    scaled = sparse.diags(steps.ravel()) @ sparse.kron(units, np.ones((3, 1)))
    to_steps = sparse.hstack([scaled, sparse.kron(sparse.diags(unknown / fps) @ velocities, np.eye(3))]).tocsr()
    means = sparse.diags([fps / lag] * lag, range(1, lag + 1), (frames - lag, frames))
    design = sparse.kron(means, np.eye(3)) @ to_steps

    count, knots = units.shape[1], velocities.shape[1]
    unit = _best_unit(evidence._replace(chances=evidence.chances * (means @ unknown == 0)[:, None]), means @ steps)
    solution = np.append(np.full(count, unit), np.zeros(3 * knots))
    drift = _roughness(count) / (_DRIFT * max(unit, 1)) ** 2 + sparse.eye(count) / _USUAL_UNIT[1] ** 2
    steady = sparse.kron(_roughness(knots), np.diag(_ACCELERATION**-2.0)) + sparse.diags(np.tile(_SPEED**-2.0, knots))
    usual = np.append(np.full(count, unit / _USUAL_UNIT[1] ** 2), np.zeros(3 * knots))
    for width in _WIDTHS:
        squares = np.sum((evidence.whitened((design @ solution).reshape(-1, 3)) - evidence.velocities) ** 2, -1)
        weights = evidence.chances / (1 + squares / np.where(means @ unknown > 0, width, 1)[:, None] ** 2) ** 2
        blocks = np.einsum("tk,tkxy,tkxz->tyz", weights, evidence.whitening, evidence.whitening)
        pulls = np.einsum("tk,tkxy,tkx->ty", weights, evidence.whitening, evidence.velocities)
        data = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        matrix = design.T @ data @ design + sparse.block_diag([drift, steady])
        solution = spsolve(matrix.tocsc(), design.T @ pulls.ravel() + usual)
        solution[:count] = solution[:count].clip(0)
    centres = np.cumsum((to_steps @ solution).reshape(-1, 3), 0)
    return centres - centres[0]


def shows_feet(seen: Bool[np.ndarray, "frames 25"]) -> bool:
    """Whether a foot is seen often enough to measure a camera's travel."""
    return bool(seen[:, keypoints.among("ankle")].any(1).sum() >= _OFTEN * seen.any(1).sum())


def _planted(motion: Motion, seen: Bool[np.ndarray, "frames 25"], lag: int) -> _Evidence:
    """The lowest supports are the likeliest. Contacts that the prior infers from the poses alone do no better."""
    points = keypoints.locate(*world_frames(motion))[:, _SUPPORTS]
    heights = points[..., 1] - _RESTING[_SUPPORTS]
    chances = seen[:, _SUPPORTS] * np.exp((heights.min(1, keepdims=True) - heights) / _LOW)
    sight = points[lag:] / np.linalg.norm(points[lag:], axis=-1, keepdims=True)
    whitening = (np.eye(3) - (1 - 1 / _IN_DEPTH) * sight[..., None] * sight[..., None, :]) / _SLIP
    velocities = np.einsum("tkxy,tky->tkx", whitening, points[:-lag] - points[lag:]) * motion.fps / lag
    return _Evidence(velocities, whitening, chances[lag:] * chances[:-lag] / lag)


def _best_unit(evidence: _Evidence, velocities: Float[np.ndarray, "intervals 3"]) -> float:
    """The one of `_UNITS` with the least Geman-McClure loss. Feet that swing make other minima."""
    along = evidence.whitened(velocities)
    a, b, c = (np.sum(x, -1) for x in (along**2, along * evidence.velocities, evidence.velocities**2))
    costs = [-np.sum(evidence.chances / (1 + a * unit**2 - 2 * b * unit + c)) for unit in _UNITS]
    return float(_UNITS[np.argmin(costs + ((_UNITS - _USUAL_UNIT[0]) / _USUAL_UNIT[1]) ** 2)])


def _hat_functions(times: Float[np.ndarray, " frames"], spacing: float) -> sparse.csr_array:
    """The basis of a linear spline, with a row for each time."""
    return BSpline.design_matrix(times, spacing * np.arange(-1, times[-1] // spacing + 3), 1)


def _roughness(knots: int) -> sparse.csr_array:
    """The matrix of the sum of squared differences between neighbours."""
    differences = sparse.eye(knots - 1, knots, 1) - sparse.eye(knots - 1, knots)
    return differences.T @ differences
