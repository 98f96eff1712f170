"""Projection: against NRDF's loop in PyTorch, with NRDF's own network, and in bulk.

A batch of one pose is bound by reading the weights.
"""

import functools
import itertools
import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import nrmf_jax
from benchmarks import recipes
from benchmarks.poses import joint_error
from benchmarks.speed.timing import race, seconds

BATCH = 4096


def against_torch(prior: nrmf_jax.Prior, poses: np.ndarray) -> None:
    """NRDF's network has random weights here, which changes nothing about its speed."""
    import torch

    from benchmarks import torch_nrdf

    network = torch_nrdf.Network().requires_grad_(False)
    with tempfile.TemporaryDirectory() as folder:
        imported = nrmf_jax.load_prior(torch_nrdf.save_checkpoint(network, Path(folder)))

    def theirs(count: int, steps: int) -> Callable:
        return lambda: torch_nrdf.project(network, torch.tensor(poses[:count]), steps=steps)

    def ours(prior: nrmf_jax.Prior, count: int, **options: float) -> list[Callable]:
        run = functools.partial(nrmf_jax.project_pose, prior, jax.device_put(poses[:count]), **options)
        return [run, functools.partial(run, bfloat16=True)]

    times = [seconds(theirs(BATCH, 200), warm=False), *race(theirs(BATCH, 8), *ours(prior, BATCH), rounds=5)]
    names = ("NRDF in PyTorch, 200 steps", "NRDF in PyTorch, 8 steps", "`project_pose`", "`project_pose`, bfloat16")
    print(f"| {BATCH} noisy poses | Poses a second | Speed-up over 200 steps | Speed-up over 8 steps |")
    print("|---" * 4 + "|")
    for name, time in zip(names, times, strict=True):
        print(f"| {name} | {BATCH / time:,.0f} | {times[0] / time:.0f}x | {times[1] / time:.2g}x |")

    print("\n| NRDF's network, 8 steps | PyTorch | JAX | JAX, bfloat16 | Its matrix products alone |")
    print("|---" * 5 + "|")
    matrices = [jax.device_put(layer.weight.numpy().T) for layer in network.dfnet.values()]
    for count, rounds in ((BATCH, 5), (90, 21), (1, 21)):
        bare = functools.partial(_products, matrices, jnp.ones((count, len(matrices[0]))))
        slow, *fast = race(theirs(count, 8), *ours(imported, count, steps=8, tolerance=-1.0), bare, rounds=rounds)
        cells = (f"{1000 * time:.1f} ms, {slow / time:.1f}x |" for time in fast)
        print(f"| Batch {count} | {1000 * slow:.1f} ms |", *cells)


@jax.jit
def _products(matrices: list[jax.Array], codes: jax.Array) -> jax.Array:
    """Eight passes forwards and backwards through the dense layers, without encoder, biases or activations."""
    gradient = jax.grad(lambda x: jnp.sin(functools.reduce(jnp.matmul, matrices, x)).sum())
    return jax.lax.fori_loop(0, 8, lambda _, x: x - gradient(x), codes)


def errors(prior: nrmf_jax.Prior, nrdf: nrmf_jax.Prior, real: np.ndarray, poses: np.ndarray) -> None:
    """The error of the projections that were timed. The `nrdf` recipe gets the settings that suit these very poses."""

    def error(projected: np.ndarray) -> float:
        return joint_error(prior.skeleton, projected, real[: len(projected)])

    def tuned(step_size: float, percentile: int, count: int = BATCH) -> float:
        return np.nan_to_num(error(recipes.project(nrdf, poses[:count], step_size, percentile).pose), nan=np.inf)

    best = min(itertools.product(recipes.STEP_SIZES[:6], recipes.PERCENTILES), key=lambda pair: tuned(*pair, 1024))
    rows = {
        "None": error(poses),
        "`nrdf` recipe, its defaults": error(nrmf_jax.project_pose(nrdf, poses).pose),
        "`nrdf` recipe, tuned": tuned(*best),
        "`project_pose`": error(nrmf_jax.project_pose(prior, poses).pose),
        "`project_pose`, bfloat16": error(nrmf_jax.project_pose(prior, poses, bfloat16=True).pose),
    }
    print("\n| Projection | Joint error |\n|---|---|", *(f"| {n} | {e:.1f} mm |" for n, e in rows.items()), sep="\n")


def in_bulk(poses: np.ndarray, count: int) -> None:
    """Project a file, and a tenth of it before and after, in a new process whose peak memory is theirs."""
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "poses.npy").open("wb") as file:
            repeats = -(-count // len(poses))
            shape = (repeats * len(poses), *poses.shape[1:])
            np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
            for _ in range(repeats):
                np.float32(poses).tofile(file)
        tenth, whole, memory = json.loads(subprocess.check_output([sys.executable, "-m", __name__, folder]))
    print(f"- `project_array`, file to file: {count:,} poses in {whole:.0f} s and {memory / 2**30:.2f} GB,", end=" ")
    print(f"{whole / tenth:.1f} times as long as a tenth of them\n")


def _project_file(folder: Path) -> None:
    prior, poses = nrmf_jax.load_prior(), np.load(folder / "poses.npy", mmap_mode="r")
    out = np.lib.format.open_memmap(folder / "out.npy", "w+", np.float32, poses.shape)
    _, before, whole, after = (
        seconds(lambda n=n: nrmf_jax.project_array(prior, poses[:n], out=out[:n]), budget=0, warm=False)
        for n in (1, len(poses) // 10, len(poses), len(poses) // 10)
    )
    # Linux's own gauge starts afresh in a new program; `getrusage` remembers the parent's peak.
    status = Path("/proc/self/status")
    kilobytes = int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else None
    memory = 1024 * kilobytes if kilobytes else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([(before + after) / 2, whole, memory]))


if __name__ == "__main__":
    _project_file(Path(sys.argv[1]))
