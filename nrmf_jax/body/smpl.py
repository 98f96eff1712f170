"""Between SMPL's axis-angle parameters, as other people's code holds them, and a `Motion`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import numbers
from nrmf_jax.body import human
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.sharding import auto_sharded

# About where the models' own pelvis rests, in metres, for when no model file is at hand.
SMPL_PELVIS, SMPLX_PELVIS = (0.0, -0.23, 0.03), (0.0, -0.35, 0.01)
SMPL_JOINTS, SMPLX_JOINTS = 23, 21  # joints in `body_pose`


class SmplParameters(NamedTuple):
    """The result of `to_smpl`, under smplx's names."""

    global_orient: Float[Array, "*batch frames 3"]
    body_pose: Float[Array, "*batch frames width"]
    transl: Float[Array, "*batch frames 3"]


def from_smpl(
    global_orient: Float[ArrayLike, "*batch frames 3"],
    body_pose: Float[ArrayLike, "..."],
    transl: Float[ArrayLike, "*batch frames 3"] | None = None,
    *,
    fps: float = 30.0,
    up: str = "y",
    body: BodyModel | None = None,
    betas: Float[ArrayLike, "*#batch betas"] | None = None,
) -> Motion:
    """A motion from SMPL's, SMPL-H's or SMPL-X's parameters. Its gradient is finite at zero, and at NaN padding.

    Args:
      global_orient: The root's rotation vectors or matrices.
      body_pose: Those of the next 21 or 23 joints. Vectors may be flat. Hands are left out.
      transl: In metres. By default zero.
      fps: Their frame rate.
      up: The up axis of their world: "z" for AMASS, "-y" in a level camera's frame.
      body: Your model from `load_body`, for its bones and its pelvis. By default they are an average adult's.
      betas: That model's shape, for all clips or for each.

    Example:
      >>> import numpy, nrmf_jax
      >>> motion = nrmf_jax.from_smpl(numpy.zeros((5, 3)), numpy.full((5, 69), 0.1))
      >>> motion.pose.shape, nrmf_jax.to_smpl(motion, joints=23).body_pose.shape
      ((5, 21, 4), (5, 69))
    """
    pose = read_rotations(body_pose)
    batch = pose.shape[:-2]
    root = _array(global_orient, "global_orient")
    path = np.zeros(3, np.float32) if transl is None else _array(transl, "transl")
    layouts = {(*batch, *joint, *rotation): rotation for rotation in ((3,), (3, 3)) for joint in ((), (1,))}
    if root.shape not in layouts or (transl is not None and path.shape != (*batch, 3)):
        raise InputError(
            f"`global_orient` has shape {root.shape} and `transl` {path.shape}; this `body_pose` needs {(*batch, 3)}"
        )
    root = _quaternions(root.reshape(*batch, 1, *layouts[root.shape]), matrices=layouts[root.shape] == (3, 3))
    skeleton, pelvis = _rest(body, betas, pose.shape[-2], batch[:-1])
    rotations, translation = _place(to_y_up(up).astype(np.float32), root, pose, path, pelvis)
    return Motion(skeleton, rotations, translation, fps)


def to_smpl(
    motion: Motion,
    *,
    joints: int = SMPLX_JOINTS,
    up: str = "y",
    body: BodyModel | None = None,
    betas: Float[ArrayLike, "*#batch betas"] | None = None,
) -> SmplParameters:
    """The inverse of `from_smpl`. `joints` is how many `body_pose` has: 21 for SMPL-H and SMPL-X, or 23 for SMPL."""
    if (
        not isinstance(motion, Motion)
        or not human.is_human(motion.skeleton)
        or joints not in (SMPLX_JOINTS, SMPL_JOINTS)
    ):
        raise InputError("SMPL's parameters are of a `Motion` on the human joints, with 21 or 23 in body_pose")
    back = geometry.inverse(to_y_up(up).astype(np.float32))
    pelvis = _rest(body, betas, joints, motion.rotations.shape[:-3])[1]
    return _parameters(back, motion.rotations, motion.translation, pelvis, joints=joints)


def read_rotations(body_pose: Float[ArrayLike, "..."]) -> Float[Array, "*batch joints 4"]:
    """The quaternions of all 21 or 23 joints in SMPL's `body_pose`."""
    values = _array(body_pose, "body_pose")
    if values.shape[-1:] in ((3 * SMPLX_JOINTS,), (3 * SMPL_JOINTS,)):
        values = values.reshape(*values.shape[:-1], values.shape[-1] // 3, 3)
    matrices = values.shape[-3:] in ((SMPLX_JOINTS, 3, 3), (SMPL_JOINTS, 3, 3))
    if not matrices and values.shape[-2:] not in ((SMPLX_JOINTS, 3), (SMPL_JOINTS, 3)):
        raise InputError(
            f"`body_pose` has shape {values.shape}; give rotation vectors as (..., 63 or 69), "
            "or matrices as (..., 21 or 23, 3, 3)"
        )
    return _quaternions(values, matrices=matrices)


def _array(values: Any, name: str) -> Any:
    return values if isinstance(values, jax.Array) else numbers(values, name)


@functools.partial(jax.jit, static_argnames="matrices")
def _quaternions(values: Array, *, matrices: bool) -> Float[Array, "... 4"]:
    """A rotation with a NaN stays NaN, and its gradient is zero."""
    missing = jnp.isnan(values).any((-2, -1) if matrices else -1, keepdims=True)
    values = jnp.where(missing, 0, values)
    if matrices:
        return jnp.where(missing[..., 0], jnp.nan, geometry.normalize(geometry.from_matrix(values)))
    return jnp.where(missing, jnp.nan, geometry.exp(values))


@jax.jit
@auto_sharded
def _place(upright: Array, root: Array, pose: Array, transl: Array, pelvis: Array) -> tuple[Array, Array]:
    """A motion's rotations and path."""
    transl, pelvis = (jnp.broadcast_to(each, (*pose.shape[:-2], 3)) for each in (transl, pelvis))
    rotations = jnp.concatenate([geometry.multiply(upright, root), pose[..., :SMPLX_JOINTS, :]], -2)
    return rotations, geometry.rotate(upright, geometry.as_float(transl) + pelvis)


@functools.partial(jax.jit, static_argnames="joints")
@auto_sharded
def _parameters(back: Array, rotations: Array, translation: Array, pelvis: Array, *, joints: int) -> SmplParameters:
    root = geometry.log(geometry.multiply(back, rotations[..., 0, :]))
    pose = jax.lax.collapse(geometry.log(rotations[..., 1:, :]), -2)
    hands = jnp.zeros((*pose.shape[:-1], 3 * (joints - SMPLX_JOINTS)), pose.dtype)
    transl = geometry.rotate(back, translation) - jnp.broadcast_to(pelvis, translation.shape)
    return SmplParameters(root, jnp.concatenate([pose, hands], -1), transl)


def _rest(body: BodyModel | None, betas: Any, joints: int, clips: tuple[int, ...]) -> tuple[Skeleton, Any]:
    """The bones, and where the pelvis rests, in a shape that broadcasts against the frames."""
    if body is None:
        if betas is not None:
            raise InputError("`betas` mean nothing without their model; give it as `body`")
        return human.SKELETON, np.array(SMPL_PELVIS if joints == SMPL_JOINTS else SMPLX_PELVIS, np.float32)
    if not body.fits(human.SKELETON):
        raise InputError(f"`body` is a {body.name} body; give a human one")
    body = body.fold(len(human.NAMES))
    betas = None if betas is None else _array(betas, "betas")
    if betas is None or all(size == 1 for size in betas.shape[:-1]):
        return body.skeleton(betas), body.rest_joints(betas)[0]
    if betas.shape[:-1] != clips:
        raise InputError(
            f"`betas` have shape {betas.shape}; give one vector, or one for each clip as {(*clips, betas.shape[-1])}: "
            "if you have one for each frame, take their mean"
        )
    offsets = jnp.vectorize(lambda betas: body.skeleton(betas).offsets, signature="(n)->(j,3)")(betas)
    pelvis = jnp.vectorize(lambda betas: body.rest_joints(betas)[:1], signature="(n)->(1,3)")(betas)
    return Skeleton(body.names, body.parents, offsets), pelvis
