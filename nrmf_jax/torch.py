"""The prior as differentiable PyTorch functions of SMPL's parameters. Needs the extra `[torch]`.

Each takes the parameters as `nrmf_jax.from_smpl` does: rotation vectors or matrices, with any batch axes. JAX does the
work on the prior's device, and tensors pass through the host's memory. There are no second derivatives.
"""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nrmf_jax import geometry
from nrmf_jax.body import smpl
from nrmf_jax.body.model import BodyModel
from nrmf_jax.errors import InputError
from nrmf_jax.io import prior_file
from nrmf_jax.prior import losses, motion, projection
from nrmf_jax.prior.clips import check_clips
from nrmf_jax.prior.model import Prior

try:
    import torch
except ImportError as error:
    raise ImportError("nrmf_jax.torch needs PyTorch; install it, or nrmf-jax with the extra [torch]") from error

__all__ = [
    "load_prior",
    "motion_distance",
    "motion_loss",
    "pose_distance",
    "pose_loss",
    "project_motion",
    "project_pose",
]
Reduction = Literal["sum", "none"]
_MEMORY_SETTINGS = ("PREALLOCATE", "MEM_FRACTION", "ALLOCATOR")


def load_prior(path: str | os.PathLike[str] | None = None) -> Prior:
    """`nrmf_jax.load_prior` on the CPU, where the functions here then run. JAX reserves no memory on the GPU."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return prior_file.load_prior(path)


def motion_loss(
    prior: Prior,
    global_orient: torch.Tensor,
    body_pose: torch.Tensor,
    transl: torch.Tensor,
    *,
    fps: float = 30.0,
    up: str = "y",
    floor: float | None = None,
    mask: torch.Tensor | None = None,
    body: BodyModel | None = None,
    betas: torch.Tensor | None = None,
    reduction: Reduction = "sum",
) -> torch.Tensor:
    """`nrmf_jax.motion_loss` of `from_smpl`. With `reduction="none"` there is a value for each clip."""
    tensors = global_orient, body_pose, transl, betas
    (values,) = _call(_motion_loss, prior, tensors, _Scene(floor, _array(mask), body), fps=fps, up=up)
    return _reduce(values, reduction)


def motion_distance(
    prior: Prior,
    global_orient: torch.Tensor,
    body_pose: torch.Tensor,
    transl: torch.Tensor,
    *,
    fps: float = 30.0,
    up: str = "y",
    floor: float | None = None,
    mask: torch.Tensor | None = None,
    body: BodyModel | None = None,
    betas: torch.Tensor | None = None,
) -> torch.Tensor:
    """`nrmf_jax.motion_distance` of `from_smpl`: radians for each frame."""
    tensors = global_orient, body_pose, transl, betas
    return _call(_motion_distance, prior, tensors, _Scene(floor, _array(mask), body), fps=fps, up=up)[0]


def project_motion(
    prior: Prior,
    global_orient: torch.Tensor,
    body_pose: torch.Tensor,
    transl: torch.Tensor,
    *,
    fps: float = 30.0,
    up: str = "y",
    floor: float | None = None,
    mask: torch.Tensor | None = None,
    body: BodyModel | None = None,
    betas: torch.Tensor | None = None,
) -> tuple[torch.Tensor, ...]:
    """`nrmf_jax.project_motion`: the new `global_orient`, `body_pose` and `transl`, in the given shapes."""
    tensors = global_orient, body_pose, transl, betas
    return _call(_project_motion, prior, tensors, _Scene(floor, _array(mask), body), fps=fps, up=up)


def pose_loss(prior: Prior, body_pose: torch.Tensor, *, reduction: Reduction = "sum") -> torch.Tensor:
    """`nrmf_jax.pose_loss`. With `reduction="none"` each pose has a value."""
    return _reduce(_call(_pose_loss, prior, (body_pose,))[0], reduction)


def pose_distance(prior: Prior, body_pose: torch.Tensor) -> torch.Tensor:
    """`nrmf_jax.pose_distance`: radians for each pose."""
    return _call(_pose_distance, prior, (body_pose,))[0]


def project_pose(prior: Prior, body_pose: torch.Tensor) -> torch.Tensor:
    """`nrmf_jax.project_pose`: the new `body_pose`, in the given shape. SMPL's hands stay as they are."""
    return _call(_project_pose, prior, (body_pose,))[0]


class _Scene(NamedTuple):
    """The arguments of a motion that get no gradient."""

    floor: float | None
    mask: np.ndarray | None
    body: BodyModel | None


def _motion_loss(prior: Prior, arrays: tuple, scene: _Scene, **world: Any) -> tuple:
    clips = smpl.from_smpl(*arrays[:3], body=scene.body, betas=arrays[3], **world)
    check_clips(prior, clips, scene.floor, scene.mask)
    return (losses.clip_losses(prior, clips, scene.floor, scene.mask),)


def _motion_distance(prior: Prior, arrays: tuple, scene: _Scene, **world: Any) -> tuple:
    clips = smpl.from_smpl(*arrays[:3], body=scene.body, betas=arrays[3], **world)
    return (motion.motion_distance(prior, clips, floor=scene.floor, mask=scene.mask),)


def _project_motion(prior: Prior, arrays: tuple, scene: _Scene, *, fps: float, up: str) -> tuple:
    global_orient, body_pose, transl, betas = arrays
    clips = smpl.from_smpl(global_orient, body_pose, transl, fps=fps, up=up, body=scene.body, betas=betas)
    clips = motion.project_motion(prior, clips, floor=scene.floor, mask=scene.mask).motion
    joints = smpl.read_rotations(body_pose).shape[-2]
    found = smpl.to_smpl(clips, joints=joints, up=up, body=scene.body, betas=betas)
    root = geometry.exp(found.global_orient[..., None, :])
    return _like(global_orient, root, 1), _like(body_pose, clips.pose, joints), found.transl


def _pose(body_pose: jax.Array) -> jax.Array:
    return smpl.read_rotations(body_pose)[..., : smpl.SMPLX_JOINTS, :]


def _pose_loss(prior: Prior, arrays: tuple) -> tuple:
    return (losses.pose_losses(prior, _pose(*arrays)),)


def _pose_distance(prior: Prior, arrays: tuple) -> tuple:
    return (projection.pose_distance(prior, _pose(*arrays)),)


def _project_pose(prior: Prior, arrays: tuple) -> tuple:
    (body_pose,) = arrays
    joints = smpl.read_rotations(body_pose).shape[-2]
    return (_like(body_pose, projection.project_pose(prior, _pose(body_pose)).pose, joints),)


def _like(given: jax.Array, wxyz: jax.Array | np.ndarray, joints: int) -> jax.Array:
    """`given`, which holds vectors or matrices of so many `joints`, with the first of them replaced."""
    *batch, count, _ = wxyz.shape
    rows = given.reshape(*batch, joints, -1)
    values = geometry.log(wxyz) if rows.shape[-1] == 3 else geometry.to_matrix(wxyz).reshape(*batch, count, 9)
    return jnp.concatenate([values, rows[..., count:, :]], -2).reshape(given.shape)


def _reduce(values: torch.Tensor, reduction: Reduction) -> torch.Tensor:
    if reduction not in ("sum", "none"):
        raise InputError(f"`reduction` is {reduction!r}; choose 'sum' or 'none'")
    return values.sum() if reduction == "sum" else values


def _array(tensor: torch.Tensor | None) -> np.ndarray | None:
    """A copy on the host. JAX may keep it for the gradient, while an optimiser changes the tensor in place."""
    if tensor is None:
        return None
    if not isinstance(tensor, torch.Tensor):
        raise InputError(f"give tensors, not a {type(tensor).__name__}")
    return tensor.detach().to("cpu", torch.bool if tensor.dtype == torch.bool else torch.float32, copy=True).numpy()


def _call(function: Callable, prior: Prior, tensors: tuple, *constants: Any, **static: Any) -> tuple[torch.Tensor, ...]:
    """`function(prior, arrays, *constants, **static)` as a step of PyTorch's autograd."""
    device = min(prior.statistics.mean_pose.devices(), key=lambda device: device.id)
    if device.platform == "gpu" and not any(f"XLA_PYTHON_CLIENT_{name}" in os.environ for name in _MEMORY_SETTINGS):
        warnings.warn(
            "JAX has reserved 75% of this GPU's memory; load the prior with nrmf_jax.torch.load_prior, "
            "or set XLA_PYTHON_CLIENT_PREALLOCATE=false",
            stacklevel=3,
        )
    gradient = torch.is_grad_enabled() and any(getattr(tensor, "requires_grad", False) for tensor in tensors)

    def forward(arrays: tuple) -> tuple:
        return _forward(prior, arrays, constants, function=function, gradient=gradient, **static)

    return _Function.apply(forward, device, *tensors)


@functools.partial(jax.jit, static_argnames=("function", "gradient", "fps", "up"))
def _forward(
    prior: Prior, arrays: tuple, constants: tuple, *, function: Callable, gradient: bool, **static: Any
) -> tuple:
    """The outputs, and with `gradient` the function that pulls their cotangents back."""

    def outputs(*arrays: jax.Array) -> tuple:
        return function(prior, arrays, *constants, **static)

    return jax.vjp(outputs, *arrays) if gradient else (outputs(*arrays), None)


@jax.jit
def _backward(pull_back: Callable, cotangents: tuple) -> tuple:
    return pull_back(cotangents)


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, forward: Callable, device: Any, *tensors: Any) -> tuple[torch.Tensor, ...]:
        with jax.default_device(device), jax.enable_x64(False):
            outputs, context.pull_back = forward(tuple(map(_array, tensors)))
        context.device = device
        context.kinds = [None if tensor is None else (tensor.device, tensor.dtype) for tensor in tensors]
        dtype = torch.promote_types(tensors[0].dtype, torch.float32)
        return tuple(_tensor(output, tensors[0].device, dtype) for output in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        with jax.default_device(context.device), jax.enable_x64(False):
            gradients = _backward(context.pull_back, tuple(map(_array, cotangents)))
        return None, None, *(kind and _tensor(each, *kind) for each, kind in zip(gradients, context.kinds, strict=True))


def _tensor(array: jax.Array, device: torch.device, dtype: torch.dtype) -> torch.Tensor:
    return torch.tensor(np.asarray(array), device=device, dtype=dtype)
