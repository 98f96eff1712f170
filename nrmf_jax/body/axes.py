"""The units and the up axis of a rig, which files do not state."""

import math

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.errors import InputError

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048, "cmu": 0.0254 / 0.45}
UP_AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "x": (1, 0, 0), "-y": (0, -1, 0), "-z": (0, 0, -1), "-x": (-1, 0, 0)}
_LEG = 0.82
_STEADY_FLOOR = 0.05  # legs by which the lowest joint rises and falls, on a floor at any height
_LEVEL_FLOOR = 0.1  # the same in the lower half of the frames, which leaves out jumps
_ROUGH_FLOOR = 0.25  # beyond this it may be a swimmer's kick
_UPRIGHT, _STANDING = 0.95, 0.75  # cosines of the body's tilt
# Evidence for an axis, beside 1 for a body that always stands along it.
_FLOOR_EVIDENCE = 0.9
_CUSTOM = {"y": 0.25, "z": 0.0}
_UNUSUAL = -0.6


def metres_per_unit(units: str | float) -> float:
    """The size of one of `UNITS`, or of a number of metres."""
    try:
        size = UNITS.get(str(units).lower()) or float(units)
    except ValueError:
        size = math.nan
    if not 1e-9 < size < 1e9:
        raise InputError(f"unknown units {units!r}; give `units` as {', '.join(UNITS)} or the metres in one unit")
    return size


def describe_units(size: float) -> str:
    """The inverse of `metres_per_unit`."""
    return next((name for name, known in UNITS.items() if math.isclose(size, known)), f"{size:.4g} m")


def detect_units(leg: float) -> float:
    """The metres in a unit, from the length of thigh and shin. In no usual unit, the rig gets an adult's size."""
    name = min(UNITS, key=lambda name: abs(math.log(leg * UNITS[name] / _LEG)))
    shortest, longest = (0.45, 1.3) if name in ("m", "cm", "mm") else (0.65, 1.05)
    return UNITS[name] if shortest < leg * UNITS[name] < longest else _LEG / leg


def to_y_up(up: str) -> quat.Quaternions:
    """The rotation from a world with this up axis to ours."""
    name = up.lower().removeprefix("+")
    if name not in UP_AXES:
        raise InputError(f"unknown up axis {up!r}; give `up` as one of {', '.join(UP_AXES)}")
    return quat.between(np.array(UP_AXES[name], float), np.array([0.0, 1, 0]))


def detect_up(joints: Float[np.ndarray, "frames joints 3"], body: Float[np.ndarray, "frames 3"], leg: float) -> str:
    """The axis along which the body, from feet to head, stands, and across which it has a floor near zero.

    A swimmer lies along one axis and has no floor across it. Y is then up if the take begins upright along Y.
    """
    joints = joints / leg
    best = _likeliest_up(joints, body)
    lowest = _lowest(joints, best)
    supported = _is_floor_at_zero(lowest) or np.ptp(lowest) < _STEADY_FLOOR
    return "y" if not supported and quat.unit(body[0])[1] > _UPRIGHT else best


def detect_rig_up(
    joints: Float[np.ndarray, "frames joints 3"],
    body: Float[np.ndarray, "frames 3"],
    leg: float,
    rest: Float[np.ndarray, "3"],
) -> tuple[str, str]:
    """The up axis of a rig, and a note if another is possible.

    Most rigs are built upright, so `rest`, the body from feet to head when no joint is rotated, shows the usual axis.
    A body that keeps to another axis may be lying or swimming, and is believed to stand only if it has a floor.
    """
    usual = "z" if rest[2] > leg else "y"
    joints = joints / leg
    best = _likeliest_up(joints, body)
    direction = quat.unit(body)
    if best == usual:
        along = max(UP_AXES, key=lambda name: np.median(direction @ UP_AXES[name]))
        least = _UPRIGHT if _is_floor_at_zero(_lowest(joints, usual)) else _STANDING  # A crawler raises no doubt.
        lies = along != usual and np.median(direction @ UP_AXES[along]) > least
        return usual, lying_note(along) if lies else ""

    lowest = _lowest(joints, best)
    on_floor = _is_floor_at_zero(lowest) and np.ptp(lowest) < _ROUGH_FLOOR
    if on_floor and not _is_floor_at_zero(_lowest(joints, usual)):
        return best, ""
    level = lowest[1] - lowest[0] < _LEVEL_FLOOR and np.median(direction @ UP_AXES[best]) > _UPRIGHT
    if _is_floor_at_zero(lowest) or (level and "x" not in best):
        return best, f"the body is taken to stand along {best.upper()}: if it lies or swims, give `up='{usual}'`"
    return usual, lying_note(best)


def lying_note(along: str) -> str:
    """For a body that is left lying along an axis that could be up."""
    return f"the body lies along {along.upper()}: if it should stand, give `up='{along}'`"


def _likeliest_up(joints: Float[np.ndarray, "frames joints 3"], body: Float[np.ndarray, "frames 3"]) -> str:
    """By the share of frames in which the body stands along each axis, a floor, and custom. Lengths are in legs."""

    def evidence(name: str) -> float:
        standing = np.mean(quat.unit(body) @ UP_AXES[name] > _STANDING)
        return standing + _FLOOR_EVIDENCE * _is_floor_at_zero(_lowest(joints, name)) + _CUSTOM.get(name, _UNUSUAL)

    return max(UP_AXES, key=evidence)


def _lowest(joints: Float[np.ndarray, "frames joints 3"], up: str) -> Float[np.ndarray, "3"]:
    """The height of the lowest joint: its 10th, 50th and 90th percentiles over the frames."""
    return np.percentile((joints @ UP_AXES[up]).min(1), [10, 50, 90])


def _is_floor_at_zero(lowest: Float[np.ndarray, "3"]) -> bool:
    low, middle, _ = lowest
    return bool(low > -0.12 and middle < 0.2 and middle - low < 0.15)
