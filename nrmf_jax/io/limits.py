"""The sizes past which a file is refused. Readers check what a file claims before they allocate for it.

A file near a limit needs several gigabytes of memory. An array of motion in an `.npz` may hold three numbers for each
of `JOINT_FRAMES`.
"""

import os
from collections.abc import Sequence

from nrmf_jax.errors import InputError

TEXT_BYTES = 1 << 30
ARRAY_BYTES = 4 << 30  # of a binary file, or of all the arrays of an archive once unpacked
JOINTS, DEPTH = 2048, 256
NODES = 50_000  # of a glTF or FBX scene, of which the joints are a part
FRAMES = 2_000_000  # over four hours at 120 fps
SKIPPED_FRAMES = 100_000  # that the rows of a TRC file or a table leave out
COLUMNS = 20_000  # of a table
NAME_LENGTH = 200  # characters in the title of a column of coordinates
JOINT_FRAMES = 30_000_000  # frames times joints or markers: an hour of 69 at 120 fps
FRAME_POINTS = 30_000_000  # of one cloud or depth image
TAKE_POINTS = 100_000_000  # of all the clouds of a take, once each is thinned


def check_take(where: str | os.PathLike[str], frames: float, tracks: int = 1, kind: str = "joint") -> None:
    """Refuse a take of too many frames of `tracks` joints or markers."""
    if frames > FRAMES:
        raise InputError(f"{where}: {frames:,.0f} frames are over the limit of {FRAMES:,}; split the take")
    if frames * tracks > JOINT_FRAMES:
        raise InputError(
            f"{where}: {frames:,.0f} frames of {tracks:,} {kind}s are over the limit of {JOINT_FRAMES:,} "
            f"{kind}-frames; split the take"
        )


def check_tree(where: str | os.PathLike[str], parents: Sequence[int]) -> None:
    """Refuse a scene of no nodes or too many, or whose nodes are nested too deep or in a circle."""
    if not parents:
        raise InputError(f"{where}: holds no nodes; export it with its skeleton")
    if len(parents) > NODES:
        raise InputError(f"{where}: {len(parents):,} nodes are over the limit of {NODES:,}; export only the body")
    above = set(parents)
    for _ in range(DEPTH):
        above = {parents[node] for node in above if node >= 0}
    if above:
        raise InputError(f"{where}: its nodes form a circle, or are nested over {DEPTH} deep; export only the body")


def check_points(where: str | os.PathLike[str], points: int, limit: int) -> None:
    """Refuse more points than `FRAME_POINTS` or `TAKE_POINTS`."""
    if points > limit:
        raise InputError(f"{where}: {points:,} points are over the limit of {limit:,}; thin or split the data")


def check_bytes(where: str | os.PathLike[str], size: int, limit: int) -> None:
    """Refuse more bytes than `TEXT_BYTES` or `ARRAY_BYTES`."""
    if size > limit:
        raise InputError(f"{where}: its content is larger than the limit of {limit >> 20:,} MiB; split it")
