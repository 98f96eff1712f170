"""Which points an array holds, and whether they are in an image or in space."""

import numpy as np
from jaxtyping import Float

from nrmf_jax.arrays import AnyArray, is_traced, nanmean, nanmedian
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.layouts import BLAZEPOSE_COUNTS, LAYOUTS, from_layout, names_in
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError

_HIPS = [LAYOUTS["mediapipe33"].index(f"{side}_hip") for side in ("left", "right")]
_AT_ZERO = 0.1  # of the scatter of the other landmarks: the hips' middle, on an axis where it is the origin
_JUDGED = 300  # frames
_CLEARLY = 0.8  # of the misfit of the commoner layout, if another is to be preferred
_FORESHORTENED = 0.4  # what a span that is too short counts for in an image
_REST = (ancestry(human.PARENTS) @ human.SKELETON.offsets)[keypoints.CARRIERS] + keypoints.PLACES
_LIMBS = ("*hip-*knee", "*knee-*ankle", "*shoulder-*elbow", "*elbow-*wrist")
# Spans that keep their length in any pose.
_SPANS = np.array(
    [
        [keypoints.NAMES.index(end.replace("*", side)) for end in span.split("-")]
        for span in (*_LIMBS, "*shoulder-*hip", "*ear-nose", "*ankle-*big_toe")
        for side in ("left_", "right_")
    ]
).T


def choose_layout(points: Float[AnyArray, "people keypoints n"], layout: str | None) -> str:
    """The name of the layout, given in any usual spelling, or else found from points with a confidence last.

    Of layouts with the same count, it is the one in which the limbs have steady lengths and human proportions.
    """
    count = points.shape[1]
    if layout is not None:
        name = layout if "," in layout else layout.lower().replace("_", "").replace("-", "")
        if len(names := names_in(name)) != count:
            raise InputError(f"the layout {name} has {len(names)} keypoints, not {count}; correct `layout`")
        return name
    if not (candidates := [name for name, names in LAYOUTS.items() if len(names) == count]):
        raise InputError(f"no layout has {count} points; name each in `layout`, as in nose,-,left_wrist")
    first, *others = candidates
    if not others:
        return first
    if is_traced(points):
        raise InputError(f"several layouts have {count} keypoints, and traced ones do not tell which; give the layout")
    misfits = {name: _misfit(from_layout(points[:: 1 + len(points) // _JUDGED], name)) for name in candidates}
    best = min(others, key=misfits.__getitem__)
    return best if misfits[best] < _CLEARLY * misfits[first] < np.inf else first


def holds_pixels(array: np.ndarray) -> bool:
    """Whether an array of keypoints is in an image: its third column is absent, a confidence, or MediaPipe's depth."""
    if array.shape[-1] in (2, 6) or array.ndim > 3 or has_relative_depth(array):
        return True
    seen = array[np.isfinite(array).all(-1) & array[..., :2].any(-1)]
    if array.shape[-1] != 3 or not len(seen) or seen[:, 2].min() < 0:
        return False
    if np.percentile(np.abs(seen - 0.5), 90, axis=0).max() < 0.6 and seen[:, 2].max() < 1.1:
        return bool(np.median(seen[:, 2]) > 0.3)  # as fractions of the image
    return bool(seen[:, 2].max() <= 2 and np.ptp(seen[:, :2], axis=0).max() > 20)


def has_relative_depth(array: np.ndarray) -> bool:
    """Whether these are MediaPipe's landmarks in an image, whose third column is a depth from the hips."""
    return _hips_at_zero(array)[2] and not is_about_hips(array)


def is_about_hips(array: np.ndarray) -> bool:
    """Whether these are MediaPipe's world landmarks, whose origin is between the hips."""
    return all(_hips_at_zero(array))


def _hips_at_zero(array: np.ndarray) -> list[bool]:
    if array.ndim < 2 or array.shape[-2] not in BLAZEPOSE_COUNTS or array.shape[-1] not in (3, 4):
        return [False] * 3
    bodies = array.reshape(-1, *array.shape[-2:])[:, : BLAZEPOSE_COUNTS[0], :3]
    bodies = bodies[np.isfinite(bodies).all((1, 2)) & bodies.any((1, 2))]
    if not len(bodies):
        return [False] * 3
    return (np.abs(bodies[:, _HIPS].mean(1)).mean(0) < _AT_ZERO * bodies.std(1).mean(0)).tolist()


def _misfit(points: Float[np.ndarray, "people 25 n"]) -> float:
    """How far the spans are from a body's, as a mean of logarithms. Infinite if too few are seen to tell."""
    places = np.where(points[..., -1:] > 0, points[..., :-1], np.nan)
    lengths, usual = (np.linalg.norm(x[..., _SPANS[0], :] - x[..., _SPANS[1], :], axis=-1) for x in (places, _REST))
    logs = np.log(lengths / usual + 1e-9)
    logs = logs[np.isfinite(logs).sum(1) > 2]
    if not len(logs):
        return np.inf
    excess = logs - nanmedian(logs, 1)[:, None]
    short = _FORESHORTENED if places.shape[-1] == 2 else 1.0
    return float(nanmean(np.minimum(np.where(excess < 0, -short * excess, excess), 1)))
