"""Whether a fit knows how wrong it is, and whether its alternatives are like real motion.

python -m benchmarks.doubt CORPUS [--parts spread kinds samples steering inertial]
"""

import dataclasses
import timeit
from pathlib import Path
from typing import Literal

import jax
import numpy as np
import tyro
from scipy.spatial.transform import Rotation
from scipy.stats import spearmanr

import nrmf_jax
from benchmarks.accuracy import surface_scenes
from benchmarks.accuracy.filming import shoot
from benchmarks.clips import cut_clips
from nrmf_jax import Motion, Prior, geometry
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.marker_sets import VICON
from nrmf_jax.training.corpus import load_corpus

Part = Literal["spread", "kinds", "samples", "steering", "inertial"]
FPS, SAMPLES = 30, 8
SENSORS = human.indices("pelvis", "knee", "head", "elbow")
_SPREAD_HEADING = "| Evidence | Error (mm) | Spread (mm) | Rank correlation |\n|---|---|---|---|"
_WALKING = (0.8, 1.8)  # m/s


def main(
    corpus: Path,
    /,
    *,
    parts: tuple[Part, ...] = ("spread", "kinds", "samples", "steering", "inertial"),
    clips: int = 24,
    prior: Path | None = None,
) -> None:
    """Print a table for each part, on so many clips of three seconds."""
    takes = cut_clips(load_corpus(corpus), 10 * clips)
    functions = {"spread": spread, "kinds": kinds, "samples": samples, "steering": steering, "inertial": inertial}
    for part in parts:
        functions[part](
            nrmf_jax.load_prior(prior), walks(takes)[:clips] if part in ("steering", "inertial") else takes[:clips]
        )


def walks(takes: list[Motion]) -> list[Motion]:
    """The clips in which someone gets along at a walking pace."""
    speeds = [np.linalg.norm(take.translation[-1] - take.translation[0]) * FPS / take.frames for take in takes]
    return [take for take, speed in zip(takes, speeds, strict=True) if _WALKING[0] < speed < _WALKING[1]]


def damaged(truth: np.ndarray) -> dict[str, np.ndarray]:
    """The clips under each kind of damage."""
    rng, joint, frame = np.random.default_rng(0), np.arange(22)[:, None], np.arange(truth.shape[1])[:, None, None]
    starts = rng.integers(-60, 90, (len(truth), 1, 22, 1))
    return {
        "4 cm of noise": truth + rng.normal(0, 0.04, truth.shape),
        "1.5 cm, with dropouts": np.where((frame >= starts) & (frame < starts + 20), np.nan, truth)
        + rng.normal(0, 0.015, truth.shape),
        "Hidden legs": np.where(np.isin(joint, human.LEGS), np.nan, truth),
        "Head and wrists only": np.where(np.isin(joint, human.indices("head", "wrist")), truth, np.nan),
        "Two keys a second": np.where((frame % 15 == 0) | (frame == frame.max()), truth, np.nan),
        "Keys 3 s apart": np.where((frame == 0) | (frame == frame.max()), truth, np.nan),
    }


def spread(prior: Prior, takes: list[Motion]) -> None:
    """The expected error against the real one: of the hidden joints, or under noise of all."""
    truth = np.stack([take.joints() for take in takes])
    print(_SPREAD_HEADING)
    for name, seen in damaged(truth).items():
        fits = [nrmf_jax.fit_joints(prior, clip, floor=0.0) for clip in seen]
        counted = seen[..., 0] != truth[..., 0]
        real = _distance(np.stack([fit.motion.joints() for fit in fits]), truth)[counted]
        _print_spread(name, real, np.stack([fit.spread for fit in fits])[counted])


def kinds(prior: Prior, takes: list[Motion]) -> None:
    """The same for simulated markers, video, estimates and depth, on the limbs' joints, which all rigs place alike.

    What one camera saw is first turned and scaled as a whole, since it cannot tell the heading or the size.
    """
    body, rng = nrmf_jax.load_body(), np.random.default_rng(0)

    def markers(take: Motion, seed: int) -> tuple[nrmf_jax.Fit, np.ndarray]:
        fit = nrmf_jax.fit_markers(prior, surface_scenes.wear_markers(body, take, None, rng), VICON, fps=FPS, floor=0.0)
        return fit, fit.motion.joints()

    def depth(take: Motion, seed: int) -> tuple[nrmf_jax.Fit, np.ndarray]:
        clouds, sensor = surface_scenes.scan(body, take, None, rng)
        fit = nrmf_jax.fit_points(prior, body, clouds, sensor=sensor, floor=0.0)
        return fit, fit.motion.joints()

    def video(take: Motion, seed: int) -> tuple[nrmf_jax.Fit, np.ndarray]:
        shot = shoot(take, seed)
        cameras = [nrmf_jax.Camera(matrix=shot.camera.matrix)]
        fit = nrmf_jax.fit_keypoints(prior, shot.pixels, cameras=cameras, layout=",".join(keypoints.NAMES))
        return fit, _aligned(fit.motion.joints(), take.joints())

    def estimates(take: Motion, seed: int) -> tuple[nrmf_jax.Fit, np.ndarray]:
        rough = shoot(take, seed).estimates
        seen = nrmf_jax.Rotations(rough.rotations, translation=rough.translation)
        fit = nrmf_jax.fit(prior, seen, floor=None, body=rough.skeleton)
        return fit, _aligned(fit.motion.joints(), take.joints())

    print(_SPREAD_HEADING)
    truth = np.stack([take.joints() for take in takes])
    for name, run in {"Markers": markers, "One camera": video, "A regressor": estimates, "Depth": depth}.items():
        fits, joints = zip(*(run(take, seed) for seed, take in enumerate(takes)), strict=True)
        pair = _distance(np.stack(joints), truth), np.stack([fit.spread for fit in fits])
        _print_spread(name, *(each[..., keypoints.LIMB_JOINTS].ravel() for each in pair))


def _aligned(joints: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """After one similarity for the whole clip."""
    found, real = (np.reshape(each, (-1, 3)) - np.mean(each, (0, 1)) for each in (np.array(joints), np.array(truth)))
    found = Rotation.align_vectors(real, found)[0].apply(found)
    return (found * np.vdot(found, real) / np.vdot(found, found)).reshape(truth.shape) + np.mean(truth, (0, 1))


def _print_spread(name: str, real: np.ndarray, expected: np.ndarray) -> None:
    print(
        f"| {name} | {1000 * real.mean():.1f} | {1000 * expected.mean():.1f} | {spearmanr(real, expected)[0]:.2f} |",
        flush=True,
    )


def samples(prior: Prior, takes: list[Motion]) -> None:
    """The energy score over the single answer's error, and the realism of the hidden joints."""
    truth = np.stack([take.joints() for take in takes])
    print("| Evidence | Energy score | Acceleration, fit | Samples | Skate, fit | Samples | Off the evidence (mm) |")
    print("|---|---|---|---|---|---|---|")
    for name, seen in list(damaged(truth).items())[2:]:
        keys = jax.random.split(jax.random.key(0), len(seen))
        fits = [
            nrmf_jax.fit_joints(prior, x, floor=0.0, samples=SAMPLES, key=k) for x, k in zip(seen, keys, strict=True)
        ]
        single = np.stack([fit.motion.joints() for fit in fits])
        drawn = np.stack([fit.samples.joints() for fit in fits], 1)
        hidden, misses = np.isnan(seen[..., 0]), _distance(drawn, truth)
        apart = sum(_distance(drawn, one)[:, hidden].mean() for one in drawn) / (SAMPLES - 1)
        energy = (misses[:, hidden].mean() - apart / 2) / _distance(single, truth)[hidden].mean()
        ratios = [measure(x) / measure(truth) for measure in (_acceleration, _skate) for x in (single, drawn)]
        print(
            f"| {name} | {energy:.2f} |", *(f"{x:.2f} |" for x in ratios), f"{1000 * misses[:, ~hidden].mean():.1f} |"
        )

    def seconds(**draws: object) -> float:
        def run() -> None:
            jax.block_until_ready(nrmf_jax.fit_joints(prior, damaged(truth[:1])["Hidden legs"][0], floor=0.0, **draws))

        return min(timeit.repeat(run, number=1, repeat=5))

    print(
        f"\nWith {SAMPLES} samples a fit takes {seconds(samples=SAMPLES, key=keys[0]) / seconds():.1f} times as long."
    )


def steering(prior: Prior, takes: list[Motion]) -> None:
    """Walks along paths of 5 m that give the pelvis alone, against the skate of real walks."""
    usual = _skate(np.stack([take.joints() for take in takes]))
    along = np.linspace(0, 5, 4 * FPS + 1)
    radius = 5 / (np.pi / 2)
    paths = {
        "Straight": (0 * along, along),
        "A quarter turn": (radius * (1 - np.cos(along / radius)), radius * np.sin(along / radius)),
    }
    print("| Path | Farthest from it (mm) | Skate over real walks' | Samples within 10 cm and 1.5 |\n|---|---|---|---|")
    for name, (x, z) in paths.items():
        seen = np.full((len(along), 22, 3), np.nan)
        seen[:, 0] = np.stack([x, 0.95 + 0 * x, z], -1)
        drawn = nrmf_jax.fit_joints(
            prior, seen, noise=0.03, floor=0.0, samples=20, key=jax.random.key(0)
        ).samples.joints()
        farthest = _distance(drawn[:, :, 0], seen[:, 0]).max(1)
        skate = np.array([_skate(one) for one in drawn]) / usual
        good = np.sum((farthest < 0.1) & (skate < 1.5))
        print(f"| {name} | {1000 * np.median(farthest):.0f} | {np.median(skate):.2f} | {good} of {len(drawn)} |")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Sensors(nrmf_jax.Observation):
    """The orientations of `SENSORS` in the world."""

    per_frame = ("readings",)
    readings: jax.Array

    def residuals(self, body: nrmf_jax.Posed, unknowns: object) -> jax.Array:
        return geometry.relative(self.readings, body.orientations[:, SENSORS]) / 0.03

    def first_guess(self, prior: Prior) -> nrmf_jax.Guess:
        unknown = jax.numpy.full((len(self.readings), 22, 4), np.nan)
        return nrmf_jax.Guess(orientations=unknown.at[:, SENSORS].set(self.readings))


def inertial(prior: Prior, takes: list[Motion]) -> None:
    """Walks from six orientations with a degree of noise, and no position."""
    rng, shares, errors = np.random.default_rng(0), [], []
    for take in takes:
        joints, orientations = nrmf_jax.forward_kinematics(take.skeleton, take.rotations, take.translation)
        readings = geometry.retract(orientations[:, SENSORS], rng.normal(0, 0.017, (take.frames, len(SENSORS), 3)))
        found = nrmf_jax.fit(prior, Sensors(readings), floor=0.0).motion.joints()
        shares.append(_distance(found[-1, 0], found[0, 0]) / _distance(joints[-1, 0], joints[0, 0]))
        errors.append(nrmf_jax.metrics.mpjpe(found, joints, align="root"))
    within = np.sum(np.abs(np.subtract(shares, 1)) < 0.2)
    print(
        f"The distance is {np.median(shares):.2f} of the real one (median), and within 20% in {within} of {len(takes)} "
        f"walks. Relative to the pelvis, joints are {1000 * np.mean(errors):.0f} mm off."
    )


def _distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.subtract(a, b), axis=-1)


def _acceleration(joints: np.ndarray) -> float:
    return np.linalg.norm(np.diff(np.asarray(joints)[..., human.LEGS, :], 2, axis=-3), axis=-1).mean()


def _skate(joints: np.ndarray) -> float:
    """The level speed of the slower toe."""
    return np.linalg.norm(np.diff(np.asarray(joints)[..., human.TOES, ::2], axis=-3), axis=-1).min(-1).mean()


if __name__ == "__main__":
    tyro.cli(main)
