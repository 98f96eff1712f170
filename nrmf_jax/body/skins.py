"""Meshes as graphics programs take them: at rest, with four joints to a vertex. In NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.skeleton import Skeleton, ancestry

_SIDES = 10


class Skin(NamedTuple):
    """A vertex moves to the sum over its `joints` of `weight * (rotation @ (vertex - pivot) + position)`."""

    vertices: Float[np.ndarray, "vertices 3"]
    faces: Int[np.ndarray, "faces 3"]
    joints: Int[np.ndarray, "vertices 4"]
    weights: Float[np.ndarray, "vertices 4"]
    pivots: Float[np.ndarray, "joints 3"]

    def pose(
        self, positions: Float[np.ndarray, "joints 3"], matrices: Float[np.ndarray, "joints 3 3"]
    ) -> Float[np.ndarray, "vertices 3"]:
        """The vertices in one frame; NaN for those of a missing joint."""
        shifts = positions - np.einsum("jxy,jy->jx", matrices, self.pivots)
        blended = np.einsum("vk,vkxy->vxy", self.weights, np.dstack([matrices, shifts])[self.joints])
        return np.einsum("vxy,vy->vx", blended[..., :3], self.vertices) + blended[..., 3]


def bind(skeleton: Skeleton, body: BodyModel | None, betas: Float[ArrayLike, " betas"] | None = None) -> Skin:
    """The body stretched to this skeleton, without pose correctives; or sticks, if there is no body that fits it."""
    offsets = np.asarray(skeleton.offsets)
    if body is None or not body.fits(skeleton):
        return sticks(skeleton)
    body = body.fold(len(offsets))
    vertices, pivots = map(np.asarray, body.rest(None if betas is None else np.asarray(betas), offsets))
    dense = np.pad(body.weights, ((0, 0), (0, 3)))
    joints = np.argsort(-dense, 1, kind="stable")[:, :4]
    weights = np.take_along_axis(dense, joints, 1).clip(0)
    joints = np.where(weights > 0, joints, joints[:, :1])
    return Skin(
        vertices - pivots[0], np.asarray(body.faces), joints, weights / weights.sum(1)[:, None], pivots - pivots[0]
    )


def join(parts: list[tuple[int, np.ndarray, np.ndarray]], pivots: Float[np.ndarray, "joints 3"]) -> Skin:
    """One skin of rigid parts, each a joint, vertices and faces."""
    owners, vertices, faces = zip(*parts, strict=True)
    counts = np.array([len(part) for part in vertices])
    joints = np.repeat(owners, counts)[:, None].repeat(4, 1)
    shifted = [part + start for part, start in zip(faces, np.cumsum(counts) - counts, strict=True)]
    return Skin(np.vstack(vertices), np.vstack(shifted), joints, np.eye(4)[np.zeros(len(joints), int)], pivots)


def ball(radius: float) -> tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "faces 3"]]:
    """A sphere about the origin."""
    angles = np.linspace(0.05, np.pi - 0.05, 7)
    return _lathe(radius * np.sin(angles), -radius * np.cos(angles))


def tube(radius: float) -> tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "faces 3"]]:
    """An open cylinder from z = 0 to z = 1."""
    return _lathe(np.full(2, radius), np.arange(2.0))


def aim(bones: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3 3"]:
    """Matrices that lay a `tube` along each bone and keep its radius."""
    along = bones / (np.linalg.norm(bones, axis=-1, keepdims=True) + 1e-12)
    across = np.cross(along, np.eye(3)[np.abs(along).argmin(-1)])
    across /= np.linalg.norm(across, axis=-1, keepdims=True) + 1e-12
    return np.stack([across, np.cross(along, across), bones], -1)


def vertex_normals(
    vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]
) -> Float[np.ndarray, "vertices 3"]:
    """Unit normals, weighted by area; up where there is no surface."""
    a, b, c = vertices[faces.T]
    cross = np.nan_to_num(np.cross(b - a, c - a)).repeat(3, 0)
    sums = np.stack([np.bincount(faces.ravel(), axis, len(vertices)) for axis in cross.T], 1).astype(float)
    sums[~sums.any(1), 1] = 1
    return sums / np.linalg.norm(sums, axis=1, keepdims=True)


def _lathe(radii: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ring = radii[:, None] * np.exp(2j * np.pi * np.arange(_SIDES) / _SIDES)
    grid = np.arange(ring.size).reshape(ring.shape)
    a, b, c, d = grid[:-1], np.roll(grid, -1, 1)[:-1], np.roll(grid, -1, 1)[1:], grid[1:]
    vertices = np.stack([ring.real.ravel(), ring.imag.ravel(), heights.repeat(_SIDES)], 1)
    return vertices, np.stack([a, b, c, a, c, d], -1).reshape(-1, 3)


def sticks(skeleton: Skeleton, *, thickness: float = 0.014) -> Skin:
    """A ball for each joint and a tube for each bone. `thickness` is the largest radius, over the skeleton's size."""
    parents = skeleton.parents
    pivots = ancestry(parents)[:, 1:] @ np.asarray(skeleton.offsets)[1:]
    thickest = thickness * (float(np.linalg.norm(np.ptp(pivots, axis=0))) or 1.0)
    parts = [(0, *ball(thickest))]
    for joint, parent in enumerate(parents[1:], 1):
        bone = pivots[joint] - pivots[parent]
        radius = float(np.clip(0.15 * np.linalg.norm(bone), thickest / 3, thickest))
        (shaft, shaft_faces), (knob, knob_faces) = tube(0.7 * radius), ball(radius)
        parts += [
            (parent, shaft @ aim(bone).T + pivots[parent], shaft_faces),
            (joint, knob + pivots[joint], knob_faces),
        ]
    return join(parts, pivots)
