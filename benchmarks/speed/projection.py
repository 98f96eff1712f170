"""Projection: against NRDF's loop in PyTorch, with NRDF's own network, and in bulk."""

import functools
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import nrmf_jax
from benchmarks.speed.timing import compile_cost, matmul_peak, seconds

BATCH = 4096


def against_torch(prior: nrmf_jax.Prior, poses: np.ndarray) -> None:
    """NRDF's network has random weights here, which changes nothing about its speed."""
    import torch

    from benchmarks import torch_nrdf

    network, peak = torch_nrdf.Network().requires_grad_(False), matmul_peak()
    with tempfile.TemporaryDirectory() as folder:
        imported = nrmf_jax.load_prior(torch_nrdf.save_checkpoint(network, Path(folder)))

    def theirs(count: int, steps: int) -> float:
        return seconds(lambda: torch_nrdf.project(network, torch.tensor(poses[:count]), steps=steps), warm=steps < 100)

    def ours(prior: nrmf_jax.Prior, count: int, **options: float) -> float:
        return seconds(functools.partial(nrmf_jax.project_pose, prior, jax.device_put(poses[:count]), **options))

    long, short = theirs(BATCH, 200), theirs(BATCH, 8)
    print(f"| {BATCH} noisy poses | Poses a second | Against 200 steps | Against 8 steps |\n|---|---|---|---|")
    times = {"NRDF in PyTorch, 200 steps": long, "NRDF in PyTorch, 8 steps": short}
    times |= {"`project_pose`": ours(prior, BATCH), "`project_pose`, bfloat16": ours(prior, BATCH, bfloat16=True)}
    for name, time in times.items():
        print(f"| {name} | {BATCH / time:,.0f} | {long / time:.0f}x | {short / time:.2g}x |")

    print("\n| NRDF's network, 8 steps | PyTorch | JAX | Faster by | Share of matmul peak | With bfloat16, faster by |")
    print("|---" * 6 + "|")
    operations = 2 * (2 * 8 + 1) * sum(weight.numel() for weight in network.parameters())
    for count in (BATCH, 90, 1):
        slow = theirs(count, 8)
        fast, half = (ours(imported, count, steps=8, tolerance=-1.0, bfloat16=flag) for flag in (False, True))
        cells = (
            f"{1000 * slow:.1f} ms | {1000 * fast:.1f} ms | {slow / fast:.1f}x | {count * operations / fast / peak:.0%}"
        )
        print(f"| Batch {count} | {cells} | {slow / half:.1f}x |")
    jax.clear_caches()
    print(f"\n- Matmul peak: {peak / 1e9:.0f} GFLOP/s in float32")
    print(f"- `project_pose` of {BATCH}: {compile_cost(nrmf_jax.project_pose, prior, poses)}")


def in_bulk(poses: np.ndarray, count: int) -> None:
    """Project a tenth of a file and then all of it, in a process of their own so that its peak memory is theirs."""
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
    times = [
        seconds(lambda n=n: nrmf_jax.project_array(prior, poses[:n], out=out[:n]), budget=0, warm=False)
        for n in (1, len(poses) // 10, len(poses))
    ]
    # Linux's own gauge starts afresh in a new program; `getrusage` remembers the parent's peak.
    status = Path("/proc/self/status")
    kilobytes = int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else None
    print(
        json.dumps([*times[1:], 1024 * kilobytes if kilobytes else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss])
    )


if __name__ == "__main__":
    _project_file(Path(sys.argv[1]))
