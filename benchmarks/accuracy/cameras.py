"""The error in the world under cameras that move, with and without their background. Needs the extra `video`.

python -m benchmarks.accuracy.cameras CORPUS FOLDER
"""

from pathlib import Path

import numpy as np
import tyro
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from benchmarks.accuracy.detector import detected
from benchmarks.clips import cut_clips, interval
from nrmf_jax import Camera, Motion, fit_keypoints, load_body, load_prior
from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import guess_camera
from nrmf_jax.body.posing import world_frames
from nrmf_jax.training.corpus import load_corpus
from tools.lifter import studio

SIZE = (640, 400)
MOVES = ("Handheld", "Panning", "Walking along", "Following", "Circling")
_TRAVEL = (1.5, 4.5)  # metres that the person covers
_DISTANCE, _HEIGHT = 4.0, 1.4  # metres, of the camera


def film(path: Path, clip: Motion, move: str, rng: np.random.Generator) -> Camera:
    """Write a video, with a random lens. The camera begins beside the person's path, unless it follows them."""

    def sway(spread: float) -> np.ndarray:
        noise = gaussian_filter1d(rng.normal(size=(10 * clip.frames, 3)), 10, axis=0)
        return spread * noise[: clip.frames] / noise.std()

    hips = gaussian_filter1d(clip.translation, 8, axis=0, mode="nearest") * [1, 0, 1]
    back = (hips[0] - hips[-1]) / np.linalg.norm(hips[0] - hips[-1])
    around = {"Following": 0.3, "Circling": np.linspace(-np.pi / 2, -0.8, clip.frames)}.get(move, -np.pi / 2)
    centres = _DISTANCE * Rotation.from_rotvec(np.outer(around, [0, 1, 0])).apply(back) + [0, _HEIGHT, 0]
    centres = centres + sway(0.01) + hips * (move not in ("Handheld", "Panning"))
    forward = hips * (move != "Handheld") + [0, 0.9, 0] - centres
    right = np.cross(forward, [0, 1, 0])
    axes = np.stack([right, np.cross(forward, right), forward], 1)
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    rotations = Rotation.from_rotvec(sway(0.035 if move == "Handheld" else 0.006)).as_matrix() @ axes
    matrix = guess_camera(SIZE, rng.uniform(0.65, 0.95) * max(SIZE)).matrix
    camera = Camera(matrix=matrix, rotation=rotations, translation=-np.einsum("txy,ty->tx", rotations, centres))
    studio.record(path, [(clip, studio.dress(load_body(), clip.skeleton, rng))], camera, rng)
    return camera


def world_error(fitted: Motion, truth: Motion) -> float:
    """In mm over the limb joints, after one turn about the vertical, shift and scale."""
    ours, true = (world_frames(each)[0][:, keypoints.LIMB_JOINTS].reshape(-1, 3) for each in (fitted, truth))
    ours, true = ours - ours.mean(0), true - true.mean(0)
    heading = np.arctan2(np.cross(ours, true)[:, 1].sum(), np.sum(ours[:, ::2] * true[:, ::2]))
    ours = Rotation.from_rotvec([0, heading, 0]).apply(ours)
    return 1000 * float(np.linalg.norm(ours * np.sum(ours * true) / np.sum(ours**2) - true, axis=-1).mean())


def main(corpus: Path, folder: Path, /, clips: int = 4) -> None:
    """Print the table. Videos and detections are kept in `folder`."""
    prior, walks = load_prior(), []
    for clip in cut_clips(load_corpus(corpus), 200):
        if _TRAVEL[0] < np.linalg.norm(clip.translation[-1] - clip.translation[0]) < _TRAVEL[1]:
            path = clip.translation - clip.translation.mean(0) * [1, 0, 1]
            walks.append(Motion(clip.skeleton, clip.rotations, path, clip.fps))
    print(f"| {len(walks[:clips])} clips, mm | Taken as fixed | With the background | Found as |\n|---|---|---|---|")
    for move in MOVES:
        errors, found = [], []
        for seed, clip in enumerate(walks[:clips]):
            if not (video := folder / f"{corpus.stem}_{move}_{seed}.mp4").exists():
                film(video, clip, move, np.random.default_rng(seed))
            seen = detected(video, folder)
            fits = (fit_keypoints(prior, view) for view in (seen._replace(shots=()), seen))
            errors.append([world_error(fit.motion, clip) for fit in fits])
            found.append(seen.shots[0].camera)
        cells = (f"{column.mean():.0f} ± {interval(column):.0f} |" for column in np.transpose(errors))
        print(f"| {move} |", *cells, ", ".join(f"{found.count(each)} {each}" for each in sorted({*found})), "|")


if __name__ == "__main__":
    tyro.cli(main)
