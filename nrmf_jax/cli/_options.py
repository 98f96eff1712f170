"""The kinds of arguments that several commands have."""

from pathlib import Path
from typing import Annotated, Literal

import tyro

from nrmf_jax import ReadOptions

Inputs = tyro.conf.Positional[list[Path]]
Output = Annotated[Path, tyro.conf.arg(aliases=["-o"])]
Read = Annotated[ReadOptions, tyro.conf.OmitArgPrefixes]
Body = Annotated[Path | None, tyro.conf.arg(metavar="FILE|open")]
Format = Literal["npz", "bvh", "smpl", "glb", "gltf", "vrm", "vrma", "mot", "csv", "trc"]
DETECT = ReadOptions()
