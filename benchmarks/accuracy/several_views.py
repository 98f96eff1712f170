"""Several cameras without a calibration or a common clock: simulated ones, and Pose2Sim's four real ones.

python -m benchmarks.accuracy.several_views CORPUS [--pose2sim FOLDER]
"""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro
from scipy.spatial.transform import Rotation

from benchmarks.accuracy.filming import aim_camera, detect
from benchmarks.clips import cut_clips
from nrmf_jax import Camera, InputError, Motion, fit_keypoints, load_prior, metrics
from nrmf_jax.body import keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.tables import read_view
from nrmf_jax.detect.video import Footage, read_takes
from nrmf_jax.training.corpus import load_corpus

_LAYOUT = ",".join(keypoints.NAMES)
_MARGIN = 16  # frames of a clip before and after the first view
_FRAMES = 90
_MISPLACED = 0.015  # metres per axis by which a calibration errs
_SIZE = (1920, 1080)


class Filmed(NamedTuple):
    """A motion at the first view's frames, and each view's calibration, keypoints and offset in seconds."""

    truth: Motion
    cameras: list[Camera]
    pixels: list[np.ndarray]
    offsets: np.ndarray


def film(clip: Motion, views: int, seed: int, *, apart: float = 0.5, error: float = 0.015) -> Filmed:
    """From random sides with random lenses. Each camera starts up to `apart` seconds from the first."""
    rng = np.random.default_rng(seed)
    offsets = rng.uniform(-apart, apart, views) * (np.arange(views) > 0)
    parts = [_from(clip, _MARGIN - offset * clip.fps) for offset in offsets]
    cameras = [aim_camera(parts[0], rng, _SIZE, rng.uniform(1000, 2000)) for _ in offsets]
    pixels = [detect(part, camera, rng, error) for part, camera in zip(parts, cameras, strict=True)]
    shifts = rng.normal(0, _MISPLACED, (views, 3))
    stated = [camera.in_world(np.eye(3), shift) for camera, shift in zip(cameras, shifts, strict=True)]
    return Filmed(parts[0], stated, pixels, offsets)


def _from(clip: Motion, start: float) -> Motion:
    frames, share = int(start) + np.arange(_FRAMES), start % 1
    before, after = clip.rotations[frames], clip.rotations[frames + 1]
    rotations = quat.unit((1 - share) * before + share * after * np.sign(np.sum(before * after, -1, keepdims=True)))
    path = (1 - share) * clip.translation[frames] + share * clip.translation[frames + 1]
    return dataclasses.replace(clip, rotations=rotations, translation=path)


def read(filmed: Filmed, *, calibrated: bool) -> Footage:
    cameras = filmed.cameras if calibrated else "auto"
    return read_takes(filmed.pixels, cameras, layout=_LAYOUT, fps=filmed.truth.fps, person=0, size=_SIZE)[1][0]


def after_similarity(found: np.ndarray, truth: np.ndarray) -> float:
    """The mean error in mm after one turn, shift and scale for the clip."""
    frames = min(len(found), len(truth))
    return 1000 * float(metrics.mpjpe(*(x[:frames].reshape(1, -1, 3) for x in (found, truth)), align="procrustes"))


def timing(clips: list[Motion]) -> None:
    """How often offsets are found to a frame, and how often synchronised views are left alone."""
    print("| Views | Calibration | Within a frame | Others, called unsure | Refused | Synchronised, and moved |")
    print("|---|---|---|---|---|---|")
    for views in (2, 4):
        for calibrated in (True, False):
            right = unsure = refused = moved = 0
            for seed, clip in enumerate(clips):
                filmed = film(clip, views, seed)
                try:
                    found = read(filmed, calibrated=calibrated).timing
                except InputError:
                    refused += 1
                    continue
                within = np.abs(found.offsets - filmed.offsets).max() * clip.fps <= 1
                right += within
                unsure += bool(found.ambiguous) and not within
                moved += calibrated and any(read(film(clip, views, seed, apart=0), calibrated=True).timing.offsets)
            cells = views, "Given" if calibrated else "Found", f"{right} of {len(clips)}", unsure, refused
            print("|", " | ".join(map(str, (*cells, moved if calibrated else ""))), "|", flush=True)


def accuracy(clips: list[Motion]) -> None:
    """The fit's error with found cameras, beside that with a calibration and that of one camera."""
    print("\n| Cameras | Error, mm | Tilt, degrees |\n|---|---|---|")
    prior = load_prior()
    for views, given in ((1, False), (2, False), (2, True), (4, False), (4, True)):
        rows = []
        for seed, clip in enumerate(clips):
            filmed = film(clip, views, seed)
            cameras = filmed.cameras if given else "auto" if views > 1 else None
            result = fit_keypoints(prior, *filmed.pixels, cameras=cameras, layout=_LAYOUT, fps=clip.fps)
            found, truth = (world_frames(motion)[0][:_FRAMES] for motion in (result.motion, filmed.truth))
            turn = Rotation.align_vectors(*((x - x.mean((0, 1))).reshape(-1, 3) for x in (found, truth[: len(found)])))
            rows.append([after_similarity(found, truth), np.degrees(np.arccos(min(turn[0].as_matrix()[1, 1], 1)))])
        error, tilt = np.mean(rows, 0)
        print(f"| {views}, {'calibrated' if given else 'not calibrated'} | {error:.1f} | {tilt:.1f} |", flush=True)


def real_cameras(folder: Path) -> None:
    """Pose2Sim's views with found cameras against the calibrated fit, as they are and when they start apart."""
    prior, views = load_prior(), [read_view(path) for path in sorted(folder.glob("single/cam*_json"))]
    known = {"layout": "body25b", "fps": 60}
    reference = fit_keypoints(prior, *views, cameras=folder / "Calib_qualisys.toml", **known)
    truth = world_frames(reference.motion)[0]
    print("\n| Frames cut from the starts | Calibration | Offsets found, frames | From the calibrated fit, mm |")
    print("|---|---|---|---|")
    for cuts in ((0, 0, 0, 0), (0, 30, 12, 21), (30, 0, 23, 8)):
        late = [view._replace(people=view.people[cut:], first=0) for view, cut in zip(views, cuts, strict=True)]
        for label, cameras in (("Given", folder / "Calib_qualisys.toml"), ("Found", "auto")):
            result = fit_keypoints(prior, *late, cameras=cameras, **known)
            error = after_similarity(world_frames(result.motion)[0], truth[cuts[0] :])
            offsets = ", ".join(f"{60 * offset:.1f}" for offset in result.offsets)
            print(f"| {', '.join(map(str, cuts))} | {label} | {offsets} | {error:.0f} |", flush=True)


def main(corpus: Path, /, clips: int = 20, fitted: int = 8, pose2sim: Path | None = None) -> None:
    """Print the tables: of timing on `clips` clips, and of accuracy on the first `fitted` of them."""
    chosen = cut_clips(load_corpus(corpus), clips, frames=_FRAMES + 2 * _MARGIN)
    if chosen:
        timing(chosen)
    if chosen[:fitted]:
        accuracy(chosen[:fitted])
    if pose2sim:
        real_cameras(pose2sim)


if __name__ == "__main__":
    tyro.cli(main)
