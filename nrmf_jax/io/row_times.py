"""Where the rows of a table lie in time, by their frame numbers and their times."""

import os

import numpy as np
from jaxtyping import Float, Int

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits

Column = Float[np.ndarray, " rows"]
_DRIFT = 0.01  # the share by which the times may stray from the stated rate


def place_rows(
    path: str | os.PathLike[str], lines: list[int], frames: Column, times: Column
) -> tuple[Int[np.ndarray, " rows"], int]:
    """Each row's place on an even grid, and how many frame numbers lie between two places."""
    steps = np.diff(frames).round() if np.diff(frames).any() else np.ones(len(frames) - 1)
    if (wrong := ~(steps > 0)).any():
        raise InputError(f"{path}, line {lines[wrong.argmax() + 1]}: the frame number is out of order; correct it")
    step = int(np.gcd.reduce(steps.astype(int)))
    index, pauses = np.append(0, np.cumsum(steps / step)), np.diff(times)
    if (pauses > 0).all() and np.ptp(steps) == 0:
        # Rows may have been dropped and the others numbered anew, which only the times show.
        usual = np.median(pauses)
        if (pauses > 1.5 * usual + resolution(times)).any():
            index = np.append(0, np.cumsum(np.maximum(np.round(pauses / pauses[pauses < 1.75 * usual].mean()), 1)))
    if index[-1] > len(frames) + limits.SKIPPED_FRAMES:
        skipped = f"{index[-1] + 1 - len(frames):,.0f} frames, over the limit of {limits.SKIPPED_FRAMES:,}"
        raise InputError(f"{path}: its rows skip {skipped}; split it into takes")
    return index.astype(int), step


def rate_of(stated: float, step: int, times: Column, intervals: int) -> tuple[float, list[str]]:
    """The rate that the times show, and notes. The header's is exact where theirs is rounded, if the two agree."""
    seconds = times[-1] - times[0]
    if not seconds > 0:
        return stated / step, []
    timed = float(intervals / seconds)
    if not stated > 0:
        return timed, []
    # A file of every nth frame may state the rate of the recording or its own.
    nearest = min(stated / step, stated, key=lambda rate: abs(intervals / rate - seconds))
    if abs(intervals / nearest - seconds) <= resolution(times) / 2 + _DRIFT * seconds:
        return nearest, []
    if timed <= 1:
        return stated / step, ["its Time column is not in seconds"]
    return timed, [f"timed by its Time column, though its DataRate is {stated:g}"]


def resolution(times: Column) -> float:
    """The last decimal place that the times use."""
    return next((10.0**-places for places in range(7) if np.allclose(times, times.round(places), 0, 1e-9)), 0.0)
