"""Body model files: the shipped open body, and users' own of the SMPL family."""

import json
import os
import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import safetensors
import scipy.sparse

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel, make_body
from nrmf_jax.errors import InputError
from nrmf_jax.io import npz, safe_pickle

FORMAT, VERSION = "nrmf-body", 1
SHIPPED = Path(__file__).parents[1] / "assets" / "body.safetensors"

_REQUIRED = ("v_template", "f", "weights", "J_regressor", "kintree_table", "shapedirs")
_HUMANS = {
    22: ("custom", ()),
    24: ("smpl", ("left_hand", "right_hand")),
    52: ("smplh", human.FINGERS),
    55: ("smplx", ("jaw", "left_eye", "right_eye", *human.FINGERS)),
}
_MANO_PARENTS = (-1, *(0 if k % 3 == 0 else k for k in range(15)))


def load_body(path: str | os.PathLike[str] | None = None, *, num_betas: int | None = None) -> BodyModel:
    """The shipped open body, or a SMPL, SMPL-H, SMPL-X, MANO or SMAL model from its `.npz` or `.pkl` file.

    Args:
      path: The model file; None or "open" for the shipped body. chumpy is not needed, and a pickle that would run
        code is refused.
      num_betas: Keep only the first shape coefficients. By default all are kept.
    """
    path = SHIPPED if path is None or os.fspath(path) == "open" else Path(path)
    readers = {".safetensors": _read_ours, ".npz": _read_npz, ".pkl": _read_pickle}
    if path.suffix.lower() not in readers:
        raise InputError(f"{path}: not a body model file; give the model's own .npz or .pkl")
    if num_betas is not None and num_betas < 0:
        raise InputError(f"{path}: cannot keep {num_betas} betas; ask for 0 or more")
    try:
        return _assemble(readers[path.suffix.lower()](path), num_betas)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or 'no such file'}); check the path") from error
    except pickle.UnpicklingError as error:
        raise InputError(f"{path}: pickle refused ({error}); use the model's official file") from error
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, safetensors.SafetensorError) as error:
        raise InputError(f"{path}: not a body model in SMPL's layout ({error}); use its official file") from error


def _assemble(stored: Mapping[str, Any], num_betas: int | None) -> BodyModel:
    if missing := [key for key in _REQUIRED if stored.get(key) is None]:
        raise ValueError(f"it has no {', '.join(missing)}")
    arrays = {key: _dense(stored[key]) for key in (*_REQUIRED, "posedirs") if stored.get(key) is not None}
    # The root's parent is stored as -1 or as 2^32 - 1.
    parents = (-1, *map(int, arrays["kintree_table"][0, 1:]))
    vertices, joints = len(arrays["v_template"]), len(parents)
    shapes = {
        "v_template": (vertices, 3),
        "f": (len(arrays["f"]), 3),
        "weights": (vertices, joints),
        "J_regressor": (joints, vertices),
        "shapedirs": (vertices, 3, arrays["shapedirs"].shape[-1]),
        "posedirs": (vertices, 3, 9 * (joints - 1)),
    }
    for key, array in arrays.items():
        if array.shape != shapes.get(key, array.shape):
            raise ValueError(f"{key} has the shape {array.shape}, not {shapes[key]}")
        if not np.isfinite(array).all():
            raise ValueError(f"{key} is not finite")
    if ((arrays["f"] < 0) | (arrays["f"] >= vertices)).any():
        raise ValueError("its faces name vertices that it does not have")
    family, names = _recognise(parents)
    return make_body(
        "open" if stored.get("format") is FORMAT else family,
        names,
        parents,
        template=arrays["v_template"],
        faces=arrays["f"].astype(np.int32),
        weights=arrays["weights"],
        regressor=arrays["J_regressor"],
        shape_directions=arrays["shapedirs"][..., :num_betas],
        pose_directions=arrays.get("posedirs"),
    )


def _recognise(parents: tuple[int, ...]) -> tuple[str, tuple[str, ...]]:
    """The model's family and joint names, which the files do not store."""
    if parents[:22] == human.PARENTS:
        family, more = _HUMANS.get(len(parents), ("custom", tuple(f"joint{j}" for j in range(22, len(parents)))))
        return family, human.NAMES + more
    if parents == _MANO_PARENTS:
        return "mano", ("wrist", *human.HAND)
    return "smal" if len(parents) in (33, 35) else "custom", tuple(f"joint{j}" for j in range(len(parents)))


class _Chumpy(safe_pickle.Record):
    def dense(self) -> np.ndarray:
        return _dense(self.state["x"])


class _Selection(safe_pickle.Record):
    def dense(self) -> np.ndarray:
        chosen = _dense(self.state["a"]).ravel()[np.asarray(self.state["idxs"])]
        return chosen.reshape(self.state.get("preferred_shape") or -1)


class _Sparse(safe_pickle.Record):
    layout = "coo"

    def dense(self) -> np.ndarray:
        state = self.state
        shape, data = tuple(state.get("_shape") or state["shape"]), _dense(state["data"])
        if 8 * shape[0] * shape[1] > npz.MAX_BYTES:
            raise ValueError(f"a sparse array claims the shape {shape}")
        if self.layout == "coo":
            return scipy.sparse.coo_array((data, state.get("coords") or (state["row"], state["col"])), shape).toarray()
        matrix = getattr(scipy.sparse, f"{self.layout}_array")((data, state["indices"], state["indptr"]), shape)
        matrix.check_format(full_check=True)
        return matrix.toarray()


_ALLOWED: safe_pickle.AllowList = {
    **safe_pickle.NUMPY,
    ("chumpy.ch", "Ch"): _Chumpy,
    ("chumpy.reordering", "Select"): _Selection,
    **{
        (f"scipy.sparse{module}", f"{layout}_{kind}"): type(layout, (_Sparse,), {"layout": layout})
        for layout in ("csc", "csr", "coo")
        for module in ("", f".{layout}", f"._{layout}")
        for kind in ("matrix", "array")
    },
}


def _dense(value: Any) -> np.ndarray:
    if isinstance(value, np.ndarray) and value.dtype.hasobject and value.ndim == 0:
        value = value.item()
    return value.dense() if isinstance(value, _Chumpy | _Selection | _Sparse) else np.asarray(value, np.float64)


def _read_pickle(path: Path) -> Mapping[str, Any]:
    with path.open("rb") as file:
        stored = safe_pickle.load(file, _ALLOWED)
    if not isinstance(stored, dict):
        raise ValueError("it holds no dictionary of arrays")
    return stored


def _read_npz(path: Path) -> Mapping[str, Any]:
    def unpickle(name: str, file: IO[bytes]) -> Any:
        return safe_pickle.load(file, _ALLOWED) if name in (*_REQUIRED, "posedirs") else None

    return npz.read_npz(path, unpickle=unpickle)


def _read_ours(path: Path) -> Mapping[str, Any]:
    """SMPL's arrays, with the skinning weights and the joint regressor as indices and values."""
    with safetensors.safe_open(path, "np") as file:
        header = json.loads((file.metadata() or {}).get(FORMAT, "{}"))
        if not 1 <= header.get("version", 0) <= VERSION:
            raise InputError(f"{path}: not a body, or one of a newer format; check the path or upgrade nrmf-jax")
        stored: dict[str, Any] = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    vertices, joints = len(stored["v_template"]), stored["kintree_table"].shape[1]
    for key, shape in {"weights": (vertices, joints), "J_regressor": (joints, vertices)}.items():
        stored[key] = np.zeros(shape)
        np.add.at(stored[key], (np.arange(shape[0])[:, None], stored[f"{key}_indices"]), stored[f"{key}_values"])
    return stored | {"format": FORMAT}
