"""The other tables of `benchmarks.clean`: one fault at a time, undamaged fast movement, and the cost of long takes."""

import dataclasses
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from benchmarks.clips import interval
from nrmf_jax import Motion, Prior, read_take
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.io import bvh_writer
from nrmf_jax.rigs.rig import joint_positions
from nrmf_jax.tasks.cleaning import clean_motion

FEET = human.indices("ankle", "foot")
LIMBS = human.indices("knee", "ankle", "elbow", "wrist")
BACKWARDS = quat.exp(np.radians([-60, 0, 0]))
# Folder, takes, and the rates at which they are played. The test subjects do no flips.
FAST = {
    "Kicks and punches": ("test", "02_05 135_04 135_07 135_09 135_11", (24, 30, 60)),
    "Throws and swings": ("test_more", "124_01 124_02 124_04 124_07 124_13", (24, 30)),
    "Flips (used in tuning)": ("train_more/24hz", "90_02 90_09 90_14 90_15 90_19", (24, 30)),
}


def note(text: str) -> None:
    """Print beside the tables."""
    print(text, file=sys.stderr, flush=True)


def faults(prior: Prior, motions: list[Motion]) -> str:
    """Each fault in up to three seconds of each 120 fps take. Before cleaning, gaps are bridged by slerp."""
    results: dict[str, list[tuple[float, float]]] = {}
    for seed, whole in enumerate(motions):
        start = max(whole.frames // 2 - 178, 0)
        span = slice(start, start + 357)
        truth = dataclasses.replace(whole, rotations=whole.rotations[span], translation=whole.translation[span])
        middle = slice(truth.frames // 2 - 30, truth.frames // 2 + 30)
        cases = {
            "A knee bent 60 degrees backwards for 0.5 s: its ankle, mm": (middle, [4], [7], BACKWARDS),
            "All joints missing for 0.5 s: all joints, mm": (middle, slice(None), slice(None), np.nan),
            "One leg missing for 0.5 s: its joints, mm": (middle, [1, 4, 7, 10], [4, 7, 10], np.nan),
            "Both knees missing throughout: ankles, mm": (slice(None), [4, 5], [7, 8], np.nan),
        }  # fmt: skip
        for name, (frames, joints, judged, value) in cases.items():
            rotations, translation = np.array(truth.rotations), np.array(truth.translation)
            rotations[frames, joints] = value
            translation[np.isnan(rotations[:, 0, 0])] = np.nan
            before = Motion(
                truth.skeleton, quat.fill(rotations), quat.fill_vectors(translation, np.zeros(3)), truth.fps
            )
            after = clean_motion(prior, Motion(truth.skeleton, rotations, translation, truth.fps)).motion
            misses = [(joint_positions(motion) - joint_positions(truth))[frames, judged] for motion in (before, after)]
            results.setdefault(name, []).append(1000 * np.linalg.norm(misses, axis=-1).mean((1, 2)))

        drift = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(truth.frames, 3)), 40, axis=0)
        drift *= [0.2, 0, 0.2] / np.sqrt(np.mean(drift[:, ::2] ** 2) * 2)
        skating = dataclasses.replace(truth, translation=truth.translation + np.cumsum(drift, 0) / truth.fps)
        if (still := _foot_speeds(truth) < 0.1).any():
            speeds = [100 * _foot_speeds(m)[still].mean() for m in (skating, clean_motion(prior, skating).motion)]
            results.setdefault("The root drifts at 20 cm/s: planted feet, cm/s", []).append(speeds)

    lines = ["| Fault: what is measured | Takes | Before | Cleaned |", "|---|---|---|---|"]
    for name, pairs in results.items():
        cells = " | ".join(f"{values.mean():.1f} ± {interval(values):.1f}" for values in np.transpose(pairs))
        lines.append(f"| {name} | {len(pairs)} | {cells} |")
    return "\n".join(lines)


def fast(prior: Prior, cmu: Path) -> str:
    """How far undamaged fast takes are changed: the farthest that a knee, ankle, elbow or wrist moves in each."""
    lines = ["| Takes | fps | Median take, mm | Worst, mm | Takes within 50 mm |", "|---" * 5 + "|"]
    for kind, (folder, names, rates) in FAST.items():
        motions = {name: read_take(next((cmu / folder).glob(f"{name}.*"))).motion for name in names.split()}
        for fps in rates:
            moves = []
            for name, whole in motions.items():
                take = _at_rate(whole, fps)
                moved = joint_positions(clean_motion(prior, take).motion) - joint_positions(take)
                moves.append(1000 * np.linalg.norm(moved[:, LIMBS], axis=-1).max())
                if moves[-1] > 50:
                    note(f"{name} at {fps} fps: moves {moves[-1]:.0f} mm")
            within = f"{np.sum(np.array(moves) <= 50)} of {len(moves)}"
            lines.append(f"| {kind} | {fps} | {np.median(moves):.0f} | {max(moves):.0f} | {within} |")
    return "\n".join(lines)


def length(path: Path, prior: Path | None) -> str:
    """The command's cost on a 120 fps take that is played forwards and backwards, with 5 degrees of noise."""
    rig, rng = read_take(path).source.rig, np.random.default_rng(0)
    lines = ["| Take | CPU seconds | Peak memory, MB |", "|---|---|---|"]
    with tempfile.TemporaryDirectory() as folder:
        for seconds in (2, 20, 2, 75, 300):  # The first two fill the compile cache, for both sizes of window.
            frames = np.pad(np.arange(len(rig.rotations)), (0, 120 * seconds), "reflect")[: 120 * seconds]
            noise = rng.normal(0, np.radians(5), (len(frames), len(rig.names), 3))
            paths = {joint: track[frames] for joint, track in rig.positions.items()}
            long = dataclasses.replace(rig, rotations=quat.retract(rig.rotations[frames], noise), positions=paths)
            bvh_writer.write_bvh(Path(folder, "in.bvh"), long)
            command = [sys.executable, "-m", "nrmf_jax", "clean", f"{folder}/in.bvh", "-o", f"{folder}/out.bvh"]
            with subprocess.Popen(command + (["--prior", prior] if prior else []), stdout=subprocess.DEVNULL) as child:
                _, status, usage = os.wait4(child.pid, 0)
            if status:
                raise SystemExit("nrmf clean failed")
            lines.append(f"| {seconds} s | {usage.ru_utime + usage.ru_stime:.1f} | {usage.ru_maxrss / 1024:.0f} |")
    return "\n".join(lines[:2] + lines[4:])


def _at_rate(motion: Motion, fps: int) -> Motion:
    """On a cubic spline through all frames but the first, which may be an added rest pose."""
    frames = np.arange(1, motion.frames)
    times = np.arange(1, frames[-1], round(motion.fps) / fps)
    rotations, path = (CubicSpline(frames, x[1:])(times) for x in (motion.rotations, motion.translation))
    return Motion(motion.skeleton, quat.unit(rotations), path, float(fps))


def _foot_speeds(motion: Motion) -> np.ndarray:
    return np.linalg.norm(np.diff(joint_positions(motion)[::4, FEET], axis=0), axis=-1) * motion.fps / 4
