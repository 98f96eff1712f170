"""Body models in SMPL's layout: blend shapes, pose correctives and linear blend skinning."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.sharding import auto_sharded

AnyArray = Array | np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BodyModel:
    """A mesh whose shape is linear in `betas` and which follows a skeleton. A pytree, from `load_body`.

    `betas` is one vector or one row, or None for the mean shape. Missing coefficients are zero and surplus ones are
    ignored, because motion files and model files seldom hold the same number.

    Attributes:
      name: The family: "open", "smpl", "smplh", "smplx", "mano", "smal" or "custom".
      names: The joints, as in `Skeleton`.
      parents: Their tree, as in `Skeleton`.
      template: The mean shape at rest, in metres.
      faces: Triangles, counter-clockwise seen from outside.
      weights: How much each joint turns each vertex.
      stretch: How much of each joint's shift each vertex takes, on bone offsets that are not the model's own.
      shape_directions: What one unit of each beta adds to `template`.
      pose_directions: What each entry of `R - I` adds, over the joints below the root. Empty without correctives.
      joint_template: The mean shape's joints.
      joint_directions: What one unit of each beta adds to them.
    """

    name: str = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    parents: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    template: Float[AnyArray, "vertices 3"]
    faces: Int[AnyArray, "faces 3"]
    weights: Float[AnyArray, "vertices joints"]
    stretch: Float[AnyArray, "vertices joints"]
    shape_directions: Float[AnyArray, "vertices 3 betas"]
    pose_directions: Float[AnyArray, "vertices 3 features"]
    joint_template: Float[AnyArray, "joints 3"]
    joint_directions: Float[AnyArray, "joints 3 betas"]

    @property
    def num_betas(self) -> int:
        """The number of shape coefficients."""
        return self.shape_directions.shape[-1]

    def fits(self, skeleton: Skeleton) -> bool:
        """Whether the skeleton is this model's tree, or the first joints of it, whatever its proportions."""
        count = len(skeleton.names)
        return skeleton.parents == self.parents[:count] and (count == len(self.parents) or human.is_human(skeleton))

    def rest_joints(self, betas: Float[AnyArray, " n"] | None = None) -> Float[AnyArray, "joints 3"]:
        """The joints at rest. No vertex is computed."""
        return _blend(self.joint_template, self.joint_directions, betas)

    def skeleton(self, betas: Float[AnyArray, " n"] | None = None) -> Skeleton:
        """The skeleton of this shape. A `Motion` on it gives posed joints without skinning."""
        joints = self.rest_joints(betas)
        return Skeleton(self.names, self.parents, joints - joints[np.maximum(self.parents, 0)])

    def rest(
        self, betas: Float[AnyArray, " n"] | None = None, offsets: Float[AnyArray, "joints 3"] | None = None
    ) -> tuple[Float[AnyArray, "vertices 3"], Float[AnyArray, "joints 3"]]:
        """The vertices and joints at rest. NumPy arrays in give NumPy arrays out, with nothing compiled.

        With `offsets`, the mesh is scaled about its root to the size of those bones, then stretched along each.
        """
        vertices, joints = _blend(self.template, self.shape_directions, betas), self.rest_joints(betas)
        if offsets is None:
            return vertices, joints
        with jax.default_matmul_precision("highest"):
            root, wanted = joints[:1], ancestry(self.parents)[:, 1:] @ offsets[1:]
            spans = _spans(self.names, self.parents)
            scale = _lengths(spans @ wanted).sum() / _lengths(spans @ joints).sum()
            shifts = wanted - scale * (joints - root)
            return root + scale * (vertices - root) + self.stretch @ shifts, root + wanted

    def match_betas(self, offsets: Float[AnyArray, "joints 3"], *, tolerance: float = 0.01) -> Float[Array, " betas"]:
        """The likeliest shape with these bone lengths, if each is right to `tolerance` metres and betas are N(0, 1).

        Lengths are compared, not directions, which differ between rigs. Bones say little of girth: it stays average.
        """
        model = self.fold(offsets.shape[0])
        spans = _spans(model.names, model.parents)
        with jax.default_matmul_precision("highest"):
            mean = spans @ model.joint_template
            surplus = _lengths(spans @ ancestry(model.parents)[:, 1:] @ offsets[1:]) - _lengths(mean)
            slopes = jnp.einsum("sx,sj,jxb->sb", mean / _lengths(mean)[:, None], spans, model.joint_directions)
            return slopes.T @ jnp.linalg.solve(slopes @ slopes.T + tolerance**2 * jnp.eye(len(spans)), surplus)

    def subset(self, vertices: Int[AnyArray, " chosen"]) -> "BodyModel":
        """The same model with only these vertices and no faces: the fast path for markers."""
        names = ("template", "weights", "stretch", "shape_directions", "pose_directions")
        take = jnp.asarray if isinstance(vertices, jax.Array) else lambda array: array
        chosen: dict[str, Any] = {name: take(getattr(self, name))[vertices] for name in names}
        return dataclasses.replace(self, faces=self.faces[:0], **chosen)

    def fold(self, joints: int) -> "BodyModel":
        """The model with only its first joints; the others, such as fingers, stay rigid on their parents."""
        if joints == len(self.parents):
            return self
        if not 0 < joints < len(self.parents):
            raise ValueError(f"this {self.name} body has {len(self.parents)} joints, so it cannot follow {joints}")
        heirs = np.eye(len(self.parents), joints, dtype=np.float32)
        for joint in range(joints, len(self.parents)):
            heirs[joint] = heirs[self.parents[joint]]
        with jax.default_matmul_precision("highest"):
            return dataclasses.replace(
                self,
                names=self.names[:joints],
                parents=self.parents[:joints],
                weights=self.weights @ heirs,
                stretch=self.stretch @ heirs,
                pose_directions=self.pose_directions[..., : 9 * (joints - 1)],
                joint_template=self.joint_template[:joints],
                joint_directions=self.joint_directions[:joints],
            )

    @jax.jit
    @auto_sharded
    def skin(
        self,
        positions: Float[ArrayLike, "*batch joints 3"],
        rotations: Float[ArrayLike, "*batch joints 4"],
        *,
        betas: Float[AnyArray, " n"] | None = None,
    ) -> Float[Array, "*batch vertices 3"]:
        """The mesh on these world joint positions and world rotations, as `forward_kinematics` returns them.

        The bones may have any offsets, and the joints may be only the model's first (22 of SMPL-X's 55, say).
        """
        one_frame = functools.partial(_skin, self.fold(jnp.shape(positions)[-2]), betas)
        with jax.default_matmul_precision("highest"):
            return jnp.vectorize(one_frame, signature="(j,3),(j,4)->(v,3)")(geometry.as_float(positions), rotations)

    def vertices(
        self, motion: Motion, *, betas: Float[AnyArray, " n"] | None = None
    ) -> Float[Array, "*batch frames vertices 3"]:
        """The mesh in every frame of a motion, on the motion's own bone offsets."""
        skeleton = motion.skeleton.with_offsets(motion.skeleton.offsets[..., None, :, :])
        return self.skin(*forward_kinematics(skeleton, motion.rotations, motion.translation), betas=betas)


def make_body(
    name: str,
    names: tuple[str, ...],
    parents: tuple[int, ...],
    *,
    template: Float[np.ndarray, "vertices 3"],
    faces: Int[np.ndarray, "faces 3"],
    weights: Float[np.ndarray, "vertices joints"],
    regressor: Float[np.ndarray, "joints vertices"],
    shape_directions: Float[np.ndarray, "vertices 3 betas"],
    pose_directions: Float[np.ndarray, "vertices 3 features"] | None = None,
) -> BodyModel:
    """A model from the arrays of SMPL's layout."""
    Skeleton(names, parents, joints := regressor @ template)  # Refuses what is not a tree.
    arrays = {
        "template": template,
        "weights": weights,
        "stretch": _along_bones(parents, template, joints, weights) @ _anchors(names, parents),
        "shape_directions": shape_directions,
        "pose_directions": np.zeros((*template.shape, 0)) if pose_directions is None else pose_directions,
        "joint_template": joints,
        "joint_directions": np.tensordot(regressor, shape_directions, 1),
    }
    floats = {key: np.ascontiguousarray(array, np.float32) for key, array in arrays.items()}
    return BodyModel(name, names, parents, faces=faces.astype(np.int32), **floats)


def one_shape(betas: AnyArray) -> Float[AnyArray, " n"]:
    """Betas as a vector. smplx keeps them as a batch of one."""
    if not betas.ndim or any(size != 1 for size in betas.shape[:-1]):
        raise InputError(f"betas have shape {betas.shape}; give one body's, as (n,) or (1, n), and vmap over many")
    return betas.reshape(-1)


def _skin(model: BodyModel, betas: AnyArray | None, positions: Array, rotations: Array) -> Array:
    above, turns = np.maximum(model.parents, 0), geometry.to_matrix(rotations)
    vertices, joints = model.rest(betas, jnp.einsum("jyx,jy->jx", turns[above], positions - positions[above]))
    if model.pose_directions.shape[-1]:
        local = jnp.einsum("jyx,jyz->jxz", turns[above], turns)[1:]
        vertices += model.pose_directions @ (local - jnp.eye(3)[None]).ravel()
    # Blended about the root, so that rounding in the weights does not grow with the distance from the origin.
    shifts = positions - positions[:1] - jnp.einsum("jxy,jy->jx", turns, joints)
    blended = jnp.tensordot(model.weights, turns, 1)
    return (blended * vertices[:, None]).sum(-1) + model.weights @ shifts + positions[:1]


def _blend(mean: AnyArray, directions: AnyArray, betas: AnyArray | None) -> AnyArray:
    if betas is None:
        return mean
    betas = one_shape(betas)
    count = min(len(betas), directions.shape[-1])
    with jax.default_matmul_precision("highest"):  # As a sum of products, jaxlib 0.10 miscompiles it under `vmap`.
        return mean + directions[..., :count] @ betas[:count]


def _lengths(vectors: AnyArray) -> AnyArray:
    return ((vectors**2).sum(-1) + 1e-12) ** 0.5


def _is_human(names: tuple[str, ...], parents: tuple[int, ...]) -> bool:
    return names[:22] == human.NAMES and parents[:22] == human.PARENTS


def _spans(names: tuple[str, ...], parents: tuple[int, ...]) -> Float[np.ndarray, "spans joints"]:
    """Differences of joints that measure a body: every bone, or for humans the spans on which rigs agree."""
    joint = np.eye(len(parents), dtype=np.float32)
    if not _is_human(names, parents):
        return joint[1:] - joint[list(parents[1:])]
    limbs = human.indices("knee", "ankle", "elbow", "wrist")
    shoulders, hips = joint[human.indices("shoulder")], joint[human.indices("hip")]
    trunk = [shoulders.mean(0) - hips.mean(0), shoulders[0] - shoulders[1]]
    return np.vstack([joint[limbs] - joint[np.array(parents)[limbs]], *trunk])


def _along_bones(parents: tuple[int, ...], vertices: np.ndarray, joints: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Share each joint's weight between it and its children, by how far along their bones a vertex lies."""
    shared = weights.astype(np.float64)
    for parent in set(parents[1:]):
        children = np.flatnonzero(np.array(parents) == parent)
        bones, arms = joints[children] - joints[parent], vertices - joints[parent]
        along = np.clip(arms @ bones.T / _lengths(bones) ** 2, 0, 1)
        nearness = _lengths(arms[:, None] - along[..., None] * bones) ** -4
        passed = weights[:, [parent]] * along * nearness / nearness.sum(1, keepdims=True)
        shared[:, children] += passed
        shared[:, parent] -= passed.sum(1)
    return shared


def _anchors(names: tuple[str, ...], parents: tuple[int, ...]) -> Float[np.ndarray, "joints joints"]:
    """Row j says which joints' shifts move the flesh about joint j.

    Human rigs put the pelvis, spine and collar joints in different places inside the same trunk, so the trunk
    follows the hips and shoulders instead.
    """
    anchors = np.eye(len(parents))
    if not _is_human(names, parents):
        return anchors
    hips, shoulders = anchors[human.indices("hip")].mean(0), anchors[human.indices("shoulder")].mean(0)
    for part, height in {"pelvis": 0.1, "hip": 0, "spine1": 0.35, "spine2": 0.6, "spine3": 0.75, "neck": 1}.items():
        anchors[human.indices(part)] = hips + height * (shoulders - hips)
    anchors[human.indices("collar")] = (shoulders + anchors[human.indices("shoulder")]) / 2
    anchors[human.indices("head")] = 0.75 * shoulders + 0.25 * anchors[human.indices("head")]
    for joint in range(22, len(parents)):
        anchors[joint] = anchors[parents[joint]]
    return anchors
