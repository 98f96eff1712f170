"""Fits to video: one simulated camera, a simulated mesh regressor, and Pose2Sim's four real cameras.

python -m benchmarks.accuracy.video TEST_CORPUS [--pose2sim FOLDER]
python -m benchmarks.accuracy.video VALIDATION_CORPUS --tune METHOD...
"""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tyro
from scipy.spatial.transform import Rotation

from benchmarks.accuracy.filming import FLIP, Shot, shoot
from benchmarks.accuracy.methods import FIELDS, FULL, before_solving
from benchmarks.accuracy.methods import METHODS as SOLVERS
from benchmarks.clips import cut_clips, interval
from nrmf_jax import Camera, Rotations, fit, fit_keypoints, load_prior, metrics
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.keypoints import LIMB_JOINTS
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.sides import untangle
from nrmf_jax.detect.video import Footage
from nrmf_jax.fitting.levelling import moved
from nrmf_jax.fitting.weights import ESTIMATES, MOTION, VIDEO, VIDEO_AND_ESTIMATES, Weights
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.smpl_take import up_rotation
from nrmf_jax.tasks.video import fit_footage, observe_turned
from nrmf_jax.training.corpus import load_corpus

SCORED = np.concatenate([LIMB_JOINTS, human.indices("neck", "head")])
_prior = functools.cache(load_prior)
_FIELDS = (*FIELDS, *MOTION)
_SMOOTHNESS = ("joint_acceleration", "rotation_velocity", "rotation_acceleration")
_NOTHING = Weights().without(*SOLVERS[FULL].terms).replace(offsets=3e4)


def _footage(shot: Shot, camera: Camera) -> Footage:
    return Footage(untangle(shot.pixels, fps=shot.truth.fps)[None], (camera,), "body25", shot.truth.fps)


def _seen_by(camera: Camera, joints: np.ndarray) -> np.ndarray:
    return joints @ camera.rotation.T + camera.translation


# Each method gives joints in the camera's frame.


def ours(shot: Shot, *, regressor: bool = False, **values: float) -> np.ndarray:
    """`fit_keypoints`, knowing the camera's intrinsics and nothing else."""
    weights = (VIDEO_AND_ESTIMATES if regressor else VIDEO).replace(**values)
    given = {"estimates": shot.estimates if regressor else None, "weights": weights}
    result = fit_footage(_prior(), _footage(shot, Camera(matrix=shot.camera.matrix)), **given)
    return _seen_by(result.cameras[0], world_frames(result.motion)[0])


def lifter_alone(shot: Shot) -> np.ndarray:
    """The first guess of `ours`, with straight lines through the frames in which nobody was seen."""
    images = observe_turned(_footage(shot, shot.camera), quat.IDENTITY, None, None)
    guess = before_solving(_prior(), images, shot.truth.fps, None)[1].guess
    frames = np.arange(shot.truth.frames)
    joints, seen = np.asarray(guess.joints)[frames], np.asarray(guess.precision).any(1)[frames]
    return _seen_by(shot.camera, np.apply_along_axis(lambda x: np.interp(frames, frames[seen], x[seen]), 0, joints))


def without_prior(
    shot: Shot, *, keypoints: bool = True, regressor: bool = False, spread: float = 0.1, **values: float
) -> np.ndarray:
    """The same solver and observations, with nothing learned but the mean pose, and with smoothness.

    It is given the camera's pose and the floor. Without a regressor, it is pulled towards the mean pose and starts in
    it on the true root, so that it never faces the wrong way.
    """
    camera, fps = shot.camera, shot.truth.fps
    if regressor:
        turn = Rotation.from_matrix(camera.rotation.T @ FLIP).as_quat(scalar_first=True)
        motion = dataclasses.replace(
            moved(shot.estimates, turn, -camera.translation @ camera.rotation), skeleton=shot.truth.skeleton
        )
        observations = [Rotations(motion.rotations, spread, motion.translation, spread / 2)]
    else:
        rotations = np.array(shot.truth.rotations)
        rotations[:, 1:] = _prior().statistics.mean_pose
        motion = Motion(_prior().skeleton, rotations, shot.truth.translation, fps)
        observations = [Rotations(rotations, np.where(np.arange(22) > 0, spread, np.inf), wild=np.inf)]
    if keypoints:
        images = observe_turned(_footage(shot, camera), quat.IDENTITY, None, None)
        observations.insert(0, dataclasses.replace(images, trust=0.0))
    weights = _NOTHING.replace(floor=1e4, **values)
    body = motion.skeleton if regressor else None
    for widening in (1, 1) if regressor else (6, 1):
        widened = weights.replace(loss_scale=widening * weights.loss_scale)
        motion = fit(_prior(), *observations, fps=fps, floor=0.0, body=body, weights=widened, start=motion).motion
    return _seen_by(camera, world_frames(motion)[0])


def refined(shot: Shot, **values: float) -> np.ndarray:
    """What `nrmf fit` makes of the estimates alone."""
    motion, weights = shot.estimates, ESTIMATES.replace(**values)
    seen = Rotations(motion.rotations, translation=motion.translation)
    result = fit(_prior(), seen, fps=motion.fps, floor=None, body=motion.skeleton, weights=weights)
    return world_frames(result.motion)[0] @ FLIP


class Method(NamedTuple):
    """A row of the table, with the values that `--tune` searches from."""

    label: str
    run: Callable[..., np.ndarray]
    tuned: dict[str, float]


def _shipped(weights: Weights, *names: str) -> dict[str, float]:
    return {name: getattr(weights, name) for name in names}


def _smooth(*weights: float) -> dict[str, float]:
    return dict(zip(_SMOOTHNESS, weights, strict=True))


METHODS = {
    "plain": Method(
        "Keypoints: no prior, started on the true root",
        without_prior,
        _smooth(1e4, 30, 300) | {"spread": 0.3, "loss_scale": 1},
    ),
    "lifter": Method("Keypoints: the lifter alone", lifter_alone, {}),
    "no-fields": Method(
        "Keypoints: ours without the fields", functools.partial(ours, **dict.fromkeys(_FIELDS, 0.0)), {}
    ),
    "ours": Method(
        "**Keypoints: ours**",
        ours,
        _shipped(VIDEO, "anchor_rotation", *_FIELDS, *_SMOOTHNESS, "contact"),
    ),
    "regressor": Method("Regressor: as it is", lambda shot: world_frames(shot.estimates)[0] @ FLIP, {}),
    "regressor-plain": Method(
        "Regressor: no prior",
        functools.partial(without_prior, keypoints=False, regressor=True),
        _smooth(3e3, 300, 300) | {"loss_scale": 1},
    ),
    "regressor-ours": Method("**Regressor: ours**", refined, _shipped(ESTIMATES, *_FIELDS, *_SMOOTHNESS)),
    "both-plain": Method(
        "Regressor and keypoints: no prior",
        functools.partial(without_prior, regressor=True),
        _smooth(1e4, 100, 300) | {"spread": 0.1},
    ),
    "both-ours": Method(
        "**Regressor and keypoints: ours**",
        functools.partial(ours, regressor=True),
        _shipped(VIDEO_AND_ESTIMATES, "loss_scale", *_FIELDS),
    ),
}


def score(method: Method, shots: list[Shot], values: dict[str, float]) -> np.ndarray:
    """For each shot: the aligned and the hip-relative error in mm, and the hip-relative acceleration error in m/s^2."""
    rows = []
    for shot in shots:
        pair = method.run(shot, **values), _seen_by(shot.camera, world_frames(shot.truth)[0])
        found, truth = (x[:, SCORED] - x[:, human.indices("hip")].mean(1, keepdims=True) for x in pair)
        errors = [1000 * metrics.mpjpe(found, truth, align=align) for align in ("procrustes", None)]
        rows.append([*errors, metrics.acceleration_error(found, truth, fps=shot.truth.fps)])
    return np.array(rows)


def search(method: Method, shots: list[Shot]) -> dict[str, float]:
    """Multiply or divide each value in turn for as long as that helps. 1 m/s^2 counts as 1 mm."""

    def cost(values: dict[str, float]) -> float:
        return float(score(method, shots, values).mean(0) @ [1, 0, 1])

    best, least = method.tuned, cost(method.tuned)
    for name in method.tuned:
        first, step = best[name], 3.0 if name in list(vars(Weights()))[2:] else 1.7
        for factor in (step, 1 / step):
            while (new := cost(trial := best | {name: float(f"{best[name] * factor:.2g}")})) < least - 0.05:
                best, least = trial, new
            if best[name] != first:
                break
        print(f"  {name} = {best[name]:g}: {least:.2f}", flush=True)
    return best


def triangulated(folder: Path, joints: np.ndarray) -> np.ndarray:
    """Pose2Sim's own filtered result at these limb joints, on the calibration's axes."""
    lines = next(folder.glob("*_filt_butterworth.trc")).read_text().splitlines()
    names, table = lines[3].split()[2:], np.loadtxt(lines[5:])[:, 2:]
    columns = [names.index(human.NAMES[j][0].upper() + human.NAMES[j].split("_")[1].title()) for j in joints]
    return table.reshape(len(table), -1, 3)[:, columns][..., [2, 0, 1]]


def real_cameras(folder: Path) -> None:
    """Four cameras against Pose2Sim's filtered triangulation, and each camera alone against the four."""
    views, cameras = (
        sorted(folder.glob("single/cam*_json")),
        list(read_cameras(folder / "Calib_qualisys.toml").values()),
    )
    theirs = triangulated(folder, limbs := human.indices("elbow", "wrist", "knee", "ankle"))

    def joints(*chosen: int, **options: object) -> np.ndarray:
        given = {"cameras": [cameras[n] for n in chosen], "layout": "body25b", "fps": 60} | options
        result = fit_keypoints(_prior(), *(views[n] for n in chosen), **given)
        return world_frames(result.motion)[0] @ up_rotation(result.up)

    four = joints(*range(len(views)))
    print(f"\nFour cameras against Pose2Sim's triangulation: {1000 * metrics.mpjpe(four[:, limbs], theirs):.1f} mm")
    print("\n| Alone against the four, mm | Aligned | From the pelvis | In the world | Uncalibrated, aligned |")
    print("|---|---|---|---|---|")
    for n in range(len(views)):
        alone, order = joints(n, floor=0.0), [0, *SCORED]
        errors = [metrics.mpjpe(alone[:, SCORED], four[:, SCORED], align="procrustes")]
        errors += [
            metrics.mpjpe(alone[:, order], four[:, order], align=a, where=np.array(order) > 0) for a in ("root", None)
        ]
        errors += [metrics.mpjpe(joints(n, cameras=None)[:, SCORED], four[:, SCORED], align="procrustes")]
        print(f"| Camera {n + 1} |", *(f"{1000 * error:.0f} |" for error in errors), flush=True)


def main(corpus: Path, /, clips: int = 20, pose2sim: Path | None = None, tune: tuple[str, ...] = ()) -> None:
    """Print the tables, or with `--tune` the best values of those methods."""
    takes = load_corpus(corpus)
    shots = [shoot(clip, seed) for seed, clip in enumerate(cut_clips(takes, clips))]
    for name in tune:
        print(name, search(METHODS[name], shots), flush=True)
    if shots and not tune:
        print(f"| {len(shots)} clips of 3 s | Aligned, mm | From the hips, mm | Acceleration error, m/s² |")
        print("|---|---|---|---|")
        scores = {}
        for name, method in METHODS.items():
            scores[name] = score(method, shots, method.tuned)
            print(f"| {method.label} |", *(f"{x.mean():.1f} ± {interval(x):.1f} |" for x in scores[name].T), flush=True)
        gain = 100 * (scores["plain"] - scores["ours"])[:, 0] / scores["plain"][:, 0].mean()
        print(f"\nThe prior cuts the aligned error of one camera by {gain.mean():.0f} ± {interval(gain):.0f}%.")
    if pose2sim:
        real_cameras(pose2sim)


if __name__ == "__main__":
    tyro.cli(main)
