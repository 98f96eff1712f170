"""`nrmf clean` on real files, as they are and damaged on their own rigs: `python -m benchmarks.clean DATA`.

Each file is read, cleaned and written back as the command does it. Errors are the world distances of the rig's own
joints that stand for human ones, in the file that was written, over all frames.

The targets are that a clean take moves by under 1% of its height, and that 70% of the error is removed. In the table of
fast movement, throws and flips were stored at 24 fps and are interpolated to 30.
"""

import dataclasses
import itertools
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import tyro
from scipy import ndimage

from benchmarks import clean_faults
from benchmarks.clean_gain import fit_gain
from benchmarks.clips import interval
from nrmf_jax import InputError, Prior, load_prior, read_take, write_take
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.io import bvh, bvh_writer
from nrmf_jax.rigs.rig import Animation
from nrmf_jax.tasks.cleaning import clean_motion
from nrmf_jax.tasks.takes import Take

NOISE, POP, POP_SHARE = 5.0, 60.0, 0.01
SETS = {"formats/bvh": 11, "bandai": 10, "cmu/test": 8}  # and how many files of each are in the sample
# By frame rate: the frames in the median, and the Gaussian's sigma in seconds. From --tune.
FILTERS = {30: (3, 0.08), 60: (3, 0.08), 120: (3, 0.07)}


def main(
    data: tyro.conf.Positional[Path],
    *,
    everything: Annotated[bool, tyro.conf.arg(name="all")] = False,
    only: str | None = None,
    tune: bool = False,
    prior: Path | None = None,
) -> None:
    """Print the tables.

    Args:
      data: The folder that holds formats, bandai and cmu.
      everything: Every file instead of a sample, and only the first table.
      only: One folder of files under `data`, or "faults", "fast" or "length" for those tables.
      tune: Instead, find the baseline's settings on cmu/val, and our filter's gain on cmu/train.
      prior: A prior other than the shipped one.
    """
    if tune:
        print("FILTERS =", tune_filter(files(data / "cmu/val", 12)))
        print("GAIN =", fit_gain([read_take(file).motion for file in files(data / "cmu/train", 80)]))
        return
    model = load_prior(prior)
    if only not in ("faults", "fast", "length"):
        print("| Files | Change to undamaged takes, % of height | Worst file | Damaged, mm | Filter, mm ", end="")
        print("| Cleaned, mm | Error removed, % | Worst file | Files with 70% removed | Files better than the filter |")
        print("|---" * 10 + "|")
        for name in [only] if only else SETS:
            print(row(model, name, files(data / name, None if everything else SETS.get(name, 12))), flush=True)
    if only == "faults" or not (only or everything):
        print("\n" + clean_faults.faults(model, [read_take(f).motion for f in files(data / "cmu/test", 8)]))
    if only == "fast" or not (only or everything):
        print("\n" + clean_faults.fast(model, data / "cmu"))
    if only == "length":
        print(clean_faults.length(data / "cmu/test/135_02.amc", prior))


def files(folder: Path, count: int | None) -> list[Path]:
    """The folder's takes, or `count` of them evenly spread."""
    found = sorted(file for file in folder.rglob("*") if file.suffix in (".bvh", ".amc"))
    if not found:
        raise SystemExit(f"{folder}: holds no takes")
    return [found[i] for i in np.unique(np.linspace(0, len(found) - 1, count or len(found)).round().astype(int))]


def row(prior: Prior, name: str, paths: list[Path]) -> str:
    """One line of the first table. Files that are refused, or that miss a target, are named on the error stream."""
    results = []
    for path in paths:
        try:
            results.append(measure(prior, path))
        except InputError as error:
            clean_faults.note(str(error))
            continue
        moved, damaged, filtered, cleaned = results[-1]
        if moved >= 1 or cleaned > min(0.3 * damaged, filtered):
            errors = f"{damaged:.1f} mm damaged, {filtered:.1f} filtered, {cleaned:.1f} cleaned"
            clean_faults.note(f"{path}: moves {moved:.2f}%; {errors}")
    moved, damaged, filtered, cleaned = np.array(results).T
    removed = 100 * (1 - cleaned / damaged)
    cells = [
        f"{name} ({len(results)})",
        f"{moved.mean():.2f} ± {interval(moved):.2f}",
        f"{moved.max():.2f}",
        *(f"{values.mean():.1f} ± {interval(values):.1f}" for values in (damaged, filtered, cleaned, removed)),
        f"{removed.min():.1f}",
        f"{(removed >= 70).sum()}",
        f"{(cleaned < filtered).sum()}",
    ]
    return "| " + " | ".join(cells) + " |"


def measure(prior: Prior, path: Path) -> tuple[float, ...]:
    """How far the clean take moves, in % of its height, and the errors in mm when damaged, filtered and cleaned."""
    take = read_take(path)
    truth = positions(take, take.source.rig)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.bvh"), Path(folder, "out.bvh")

        def through_clean(given: Take) -> Animation:
            write_take(target, clean_motion(prior, given.steadied()).motion, like=given)
            return bvh.read_bvh(target).animation

        bvh_writer.write_bvh(source, damage(take, take.source.rig), like=take.source.file)
        damaged = read_take(source)
        rate = min(FILTERS, key=lambda rate: abs(np.log(rate / take.motion.fps)))
        filtered = next(filters(damaged.source.rig, *([setting] for setting in FILTERS[rate])))
        rigs = through_clean(take), damaged.source.rig, filtered, through_clean(damaged)
    moved, *errors = (1000 * np.linalg.norm(positions(take, rig) - truth, axis=-1).mean() for rig in rigs)
    return moved / (10 * height(take)), *errors


def damage(take: Take, rig: Animation) -> Animation:
    """Noise on the three Euler angles of every joint, and pops about random axes, seeded by the file's name."""
    rng, shape = np.random.default_rng(zlib.crc32(take.path.name.encode())), rig.rotations.shape[:2]
    orders = ["ZYX"] * shape[1]  # An AMC take is damaged as a BVH of its rig, with three channels at every joint.
    if file := take.source.file:
        orders = ["".join(name[0] for name in names if name in bvh.ROTATIONS) for names in file.channels]
    rotations = rig.rotations.copy()
    for joint, order in enumerate(orders):
        if len(order) == 3:
            angles = quat.to_euler(order, rotations[:, joint]) + np.radians(rng.normal(0, NOISE, (shape[0], 3)))
            rotations[:, joint] = quat.from_euler(order, angles)
            popped = np.flatnonzero(rng.random(shape[0]) < POP_SHARE)
            axes = quat.unit(rng.normal(size=(len(popped), 3)))
            rotations[popped, joint] = quat.retract(rotations[popped, joint], np.radians(POP) * axes)
    return dataclasses.replace(rig, rotations=rotations)


def filters(rig: Animation, medians: list[int], sigmas: list[float]) -> Iterator[Animation]:
    """A median and then a Gaussian on every joint's quaternions, for each pair of settings."""
    aligned = quat.continuous(rig.rotations)
    for size in medians:
        median = ndimage.median_filter(aligned, size, axes=(0,), mode="nearest")
        for sigma in sigmas:
            smooth = ndimage.gaussian_filter1d(median, sigma * rig.fps, axis=0)
            yield dataclasses.replace(rig, rotations=quat.unit(smooth))


def tune_filter(paths: list[Path]) -> dict[int, tuple[int, float]]:
    """The settings that leave the least share of the error, at each rate, on four seconds of each 120 fps take."""
    medians, sigmas = [1, 3, 5, 7], [0.025, 0.03, 0.035, 0.04, 0.045, 0.05, 0.06, 0.07, 0.08, 0.1]
    left = {rate: np.zeros(len(medians) * len(sigmas)) for rate in FILTERS}
    for path in paths:
        take = read_take(path)
        paths_of_joints = {joint: track[1:481] for joint, track in take.source.rig.positions.items()}
        part = dataclasses.replace(
            take.source.rig, rotations=take.source.rig.rotations[1:481], positions=paths_of_joints
        )
        for rate in FILTERS:
            rig = part.every(120 // rate)
            truth, damaged = positions(take, rig), damage(take, rig)
            tried = [damaged, *filters(damaged, medians, sigmas)]
            errors = np.array([np.linalg.norm(positions(take, rig) - truth, axis=-1).mean() for rig in tried])
            left[rate] += errors[1:] / errors[0]
    return {rate: list(itertools.product(medians, sigmas))[shares.argmin()] for rate, shares in left.items()}


def positions(take: Take, rig: Animation) -> np.ndarray:
    """In metres, of the joints of the take's rig that stand for human ones."""
    joints = [span.joints[0] for span in take.source.binding.spans.values()]
    points = rig.world(joints)[0]
    return np.stack([points[joint] for joint in joints], 1) * take.source.binding.scale


def height(take: Take) -> float:
    """From the toes to the head joint in the T-pose, in metres, which is less than the body's height."""
    rest = np.array(take.motion.skeleton.offsets)
    for joint, parent in enumerate(human.PARENTS[1:], 1):
        rest[joint] += rest[parent]
    return float(np.ptp(rest[:, 1]))


if __name__ == "__main__":
    tyro.cli(main)
