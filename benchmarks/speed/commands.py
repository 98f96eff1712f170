"""Whole commands, each against a yardstick that takes turns with it."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.speed.timing import race, seconds

ROOT = Path(__file__).parents[2]
_START_JAX = "import jax.numpy as jnp; print(jnp.ones(1) + 1)"
_DETECT = """import sys; from nrmf_jax.detect.watching import watch_all
watch_all(sys.argv[1:], person=0, detector=None, progress=None)"""
_COMPILED_FIT = """import sys, timeit, jax, numpy, nrmf_jax
prior, joints = nrmf_jax.load_prior(), numpy.load(sys.argv[1])
print(numpy.median(timeit.repeat(lambda: jax.block_until_ready(nrmf_jax.fit_joints(prior, joints)), number=1)))"""


def python(folder: str, *arguments: str | Path) -> Callable[[], bytes]:
    """A new process that runs this checkout's code in a folder, which also holds its compiled programs."""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
        "PYTHONPATH": str(ROOT.absolute()),
    }
    return lambda: subprocess.check_output([sys.executable, *arguments], env=environment, cwd=folder)


def fit(folder: str, source: str | Path) -> Callable[[], bytes]:
    """`nrmf fit`."""
    return python(folder, "-m", "nrmf_jax", "fit", source, "-o", "out.npz")


def of_joints(joints: np.ndarray) -> None:
    """Ten seconds of joints, from a cold and a warm cache."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "in.npy"), joints)
        command = fit(folder, "in.npy")
        first = seconds(command, budget=0, warm=False)
        start, warm = race(python(folder, "-c", _START_JAX), command, rounds=5, budget=0)
        compiled = python(folder, "-c", _COMPILED_FIT, "in.npy")
        alone = min(float(compiled()) for _ in range(2))
    print(f"| {len(joints)} frames of joints | Time |\n|---|---|")
    rows = {"`fit_joints`, compiled": alone, "`nrmf fit`, the first time": first, "`nrmf fit`, with a warm cache": warm}
    for name, time in rows.items():
        print(f"| {name} | {time:.2f} s |")
    print(f"\nA later run takes {warm / start:.1f} times as long as starting JAX and adding two numbers.\n")


def of_markers(c3d: Path, joints: np.ndarray) -> None:
    """A C3D file against joints of the same duration."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "in.npy"), joints)
        ours, theirs = race(fit(folder, c3d.absolute()), fit(folder, "in.npy"), rounds=3, budget=0)
    print(f"- `nrmf fit {c3d.name}`: {ours:.1f} s, {ours / theirs:.1f} times as long as on joints")


def of_video(video: Path) -> None:
    """A video against decoding and detection alone."""
    with tempfile.TemporaryDirectory() as folder:
        command, detection = fit(folder, video.absolute()), python(folder, "-c", _DETECT, video.absolute())
        command()
        ours, theirs = (seconds(each, budget=0, warm=False) for each in (command, detection))
    print(f"- `nrmf fit {video.name}`: {ours:.1f} s, {ours / theirs:.2f} times as long as decoding and detection")
