"""Projection of arrays that are larger than memory."""

import collections
import functools
import mmap
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float
from rich.progress import track

from nrmf_jax.arrays import numbers
from nrmf_jax.body.motion import check_rotations
from nrmf_jax.errors import InputError
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.projection import PoseProjection, project_pose


def project_array(
    prior: Prior,
    poses: Float[np.ndarray, "poses joints 4"],
    *,
    out: Float[np.ndarray, "poses joints 4"] | None = None,
    chunk: int = 8192,
    steps: int | None = None,
    tolerance: float | None = None,
    step_size: float | None = None,
    bfloat16: bool = False,
    progress: bool = False,
) -> PoseProjection:
    """`project_pose` a chunk at a time, sharded over the local devices, with results as NumPy arrays.

    Args:
      prior: From `load_prior`.
      poses: Anything that slices like an array, such as `numpy.load(path, mmap_mode="r")`.
      out: Receives the projected poses, and may be `poses` itself; see `numpy.lib.format.open_memmap`. By default
        they are kept in memory.
      chunk: Poses per device at a time.
      steps: As in `project_pose`.
      tolerance: As in `project_pose`.
      step_size: As in `project_pose`.
      bfloat16: As in `project_pose`.
      progress: Show a progress bar.
    """
    poses = poses if hasattr(poses, "shape") else numbers(poses, "poses")
    prior.check_pose(poses)
    if len(poses.shape) != 3 or (out is not None and np.shape(out) != poses.shape) or chunk < 1:
        raise InputError("give poses of shape (poses, joints, 4), an `out` of the same shape, and a positive chunk")
    locked = isinstance(out, jax.Array) or (isinstance(out, np.ndarray) and not out.flags.writeable)
    if out is not None and (locked or not np.issubdtype(out.dtype, np.floating)):
        raise InputError('`out` is read-only or not of floats; give a NumPy array, or a map opened with mmap_mode="r+"')
    mesh = Mesh(np.array(jax.local_devices()), ("poses",))
    count, size = poses.shape[0], chunk * mesh.size
    out = np.empty(poses.shape, np.float32) if out is None else out
    result: Any = PoseProjection(out, *(np.empty(count, dtype) for dtype in (np.float32, np.int32, bool)))  # type: ignore[arg-type]
    prior = jax.device_put(prior, NamedSharding(mesh, PartitionSpec()))

    options = {"tolerance": tolerance, "step_size": step_size}
    pending: collections.deque = collections.deque()
    starts = range(0, count, size)
    for start in track(starts, "projecting", transient=True) if progress else starts:
        rows = np.asarray(poses[start : start + size], np.float32)
        check_rotations(rows)
        rows = np.pad(rows, ((0, size - len(rows)), (0, 0), (0, 0)), constant_values=np.nan)
        pending.append((start, _project(prior, rows, options, mesh=mesh, steps=steps, bfloat16=bfloat16)))
        # The host reads the next chunk while the devices work on this one.
        while len(pending) > (start != starts[-1]):
            first, part = pending.popleft()
            for whole, values in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[first : first + size] = np.asarray(values)[: count - first]
        _release(poses)
        _release(out)
    return result


@functools.partial(jax.jit, static_argnames=("mesh", "steps", "bfloat16"))
def _project(prior: Prior, poses: Any, options: dict, *, mesh: Mesh, steps: int | None, bfloat16: bool) -> Any:
    def local(prior: Prior, poses: Any, options: dict) -> PoseProjection:
        return project_pose(prior, poses, steps=steps, **options, bfloat16=bfloat16)

    split, whole = PartitionSpec("poses"), PartitionSpec()
    sharded = jax.shard_map(local, mesh=mesh, in_specs=(whole, split, whole), out_specs=split)
    return sharded(prior, poses, options)


def _release(array: Any) -> None:
    """Hand the pages of a shared memory map back to the file, so that they do not count as this process's memory."""
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        base = array.base
        while isinstance(base, np.ndarray):  # a slice of the map
            base = base.base
        if isinstance(base, mmap.mmap):
            base.madvise(mmap.MADV_DONTNEED)
