"""Hip, knee and ankle flexion of a fit to markers, against the same angles computed directly from the markers.

    python -m benchmarks.angles FILE...

The reference shares only the reader and the labels with the fit. It is the conventional gait model (Davis et al., 1991)
with the hip centres of Harrington et al. (2007), computed in each frame alone.

It shares with the fit the definitions of a neutral pelvis and a flat foot, which were settled on other takes than the
manual's.
"""

import argparse
from pathlib import Path

import numpy as np

import nrmf_jax
from nrmf_jax.detect.markers import read_marker_take

Markers = dict[str, np.ndarray]
ANGLES = ("hip_flexion", "knee_angle", "ankle_angle")
SECONDS = 20  # from the start of each take
_MARKER = 0.009  # metres from the skin to a marker's centre
_KNEE, _ANKLE = 0.05 + _MARKER, 0.035 + _MARKER  # metres from a lateral marker to the joint's centre, on an adult
# Degrees by which the line from the posterior to the anterior iliac spines slopes down in OpenSim's neutral pelvis.
_NEUTRAL_TILT = 6.0
_PLANTED = 0.03  # of the frames: those with the heel and the toe lowest, in which a foot is taken to be flat


def reference(markers: Markers) -> dict[str, np.ndarray]:
    """The three angles of both legs, in degrees, from markers in metres with Y up."""
    left, right = (_first(markers, f"{side}ASI", f"{side}FWT") for side in "LR")
    back = sum(_first(markers, f"{side}PSI", f"{side}BWT", "SACR") for side in "LR") / 2
    origin, across = (left + right) / 2, _unit(right - left)
    up = _unit(np.cross(across, origin - back))
    forward = np.cross(up, across)
    width, depth = (np.nanmedian(np.linalg.norm(span, axis=-1)) for span in (right - left, origin - back))
    depth -= 2 * _MARKER

    angles = {}
    for side, outwards in (("R", 1), ("L", -1)):
        hip = origin - (0.24 * depth + 0.0099 + _MARKER) * forward - (0.30 * width + 0.0109) * up
        hip = hip + outwards * (0.33 * width + 0.0073) * across
        heel, toe = markers[f"{side}HEE"], _first(markers, f"{side}TOE", f"{side}TIP", f"{side}MT1")
        knee, ankle, axis = _centres(markers, side, hip, outwards * across, toe - heel)
        thigh, shank = _unit(knee - hip), _unit(ankle - knee)
        flexion = np.arctan2(_dot(thigh, forward), -_dot(thigh, up))
        bend = np.arctan2(outwards * _dot(np.cross(shank, thigh), axis), _dot(thigh, shank))
        # The toe's marker is higher than the heel's, or lower, by a slope that shows while the foot is flat.
        foot, height = _unit(toe - heel), np.maximum(*(y - np.nanmin(y) for y in (heel[:, 1], toe[:, 1])))
        slope = np.nanmedian(np.arcsin(foot[height <= np.nanquantile(height, _PLANTED), 1]))
        lift = np.arcsin(-_dot(foot, shank)) - slope
        values = np.degrees(flexion) - _NEUTRAL_TILT, np.degrees(bend), np.degrees(lift)
        angles |= {f"{name}_{side.lower()}": value for name, value in zip(ANGLES, values, strict=True)}
    return angles


def _centres(
    markers: Markers, side: str, hip: np.ndarray, outwards: np.ndarray, foot: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The knee's and the ankle's centres, and the knee's axis, which points outwards."""
    knee, ankle = markers[f"{side}KNE"], markers[f"{side}ANK"]
    inner_knee, inner_ankle = (_first(markers, side + name) for name in ("KNM", "MED"))
    if np.isfinite(inner_knee + inner_ankle).mean() > 0.5:
        return (knee + inner_knee) / 2, (ankle + inner_ankle) / 2, _unit(knee - inner_knee)
    # Without medial markers or a static trial, the axis is taken to be normal to the shank and the foot.
    axis = _unit(np.cross(foot, knee - ankle))
    axis *= np.sign(np.nanmedian(_dot(axis, outwards)))
    return knee - _KNEE * axis, ankle - _ANKLE * axis, axis


def differences(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Ours minus the reference, for each angle, as (legs, frames)."""
    return {name: np.stack([ours[f"{name}_{side}"] - theirs[f"{name}_{side}"] for side in "rl"]) for name in ANGLES}


def summary(errors: np.ndarray) -> str:
    """The root mean square, and in brackets the mean."""
    return f"{np.sqrt(np.nanmean(errors**2)):.1f} ({np.nanmean(errors):+.1f})"


def _first(markers: Markers, *names: str) -> np.ndarray:
    return next((markers[name] for name in names if name in markers), np.nan * markers["LKNE"])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sum(a * b, -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    files, prior = parser.parse_args().files, nrmf_jax.load_prior()
    print("| Take | Hip | Knee | Ankle | Hip, uncalibrated | Ankle, uncalibrated |\n" + "|---" * 6 + "|")
    for file in files:
        take = read_marker_take(file)
        positions = take.positions[: round(SECONDS * take.fps)]
        fit = nrmf_jax.fit_markers(prior, positions, take.labels, fps=take.fps)
        theirs = reference(dict(zip(take.labels, positions.swapaxes(0, 1), strict=True)))
        calibrated = differences(nrmf_jax.joint_angles(fit.motion, markers=fit.markers, labels=take.labels), theirs)
        plain = differences(nrmf_jax.joint_angles(fit.motion), theirs)
        cells = map(summary, [*calibrated.values(), plain["hip_flexion"], plain["ankle_angle"]])
        print(f"| `{file.name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
