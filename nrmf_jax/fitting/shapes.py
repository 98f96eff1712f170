"""The rough body that the lifter makes of what cameras saw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.fitting.views import Views
from nrmf_jax.prior.lifter import Lifted, Lifter, Seen, lift
from nrmf_jax.programs import program, scan

UP = np.array([0, 1, 0], np.float32)
_LEAST_CONFIDENCE = 0.06  # of a keypoint that the lifter is shown


class Shape(NamedTuple):
    """A body about the middle of its trunk: its joints and then its keypoints.

    Attributes:
      precision: One over each point's variance across the line of sight.
      sight: Along that line. Its squared length is the share of an error in depth that does not count.
    """

    points: Float[AnyArray, "frames 47 3"]
    precision: Float[AnyArray, "frames 47"]
    sight: Float[AnyArray, "frames 47 3"]

    def scaled(self, size: AnyArray) -> "Shape":
        """So many times as large."""
        return Shape(size * self.points, self.precision / size**2, self.sight)

    def turned(self, turn: Float[Array, "4"]) -> "Shape":
        """Once the world has turned."""
        return Shape(geometry.rotate(turn, self.points), self.precision, geometry.rotate(turn, self.sight))


def merge_shapes(shapes: Shape) -> Shape:
    """The average over a leading axis. Their errors are alike, so the precision is that of the best."""
    points, precision, sight = shapes
    shares = precision[..., None] / (precision.sum(0)[None, ..., None] + 1e-9)
    return Shape(jnp.sum(shares * points, 0), precision.max(0), jnp.sum(shares * sight, 0))


def lift_views(
    lifter: Lifter, views: Views, *, fps: float, landmarks: Float[AnyArray, "frames views 25 3"] | None = None
) -> tuple[Shape, Float[Array, "3"]]:
    """The body in all views of a padded clip, in a world with Y roughly up, and a vector along its vertical.

    `landmarks` are given if the detector was BlazePose: those in space, or zeros where only its pixels are known.
    """
    lifted = scan(lambda _, seen: (None, lift(lifter, seen, UP, fps=fps)), None, lifter_inputs(views, landmarks))[1]
    return merge_views(views, lifted)


@program
def lifter_inputs(views: Views, landmarks: Array | None) -> Seen:
    """What the lifter is shown of each view, with the views on the first axis."""
    confidence = views.confidence * views.present[..., None]
    rays = views.rays * (confidence[..., None] > _LEAST_CONFIDENCE)
    seen = Seen(rays, jnp.zeros_like(rays), jnp.zeros_like(confidence))
    if landmarks is not None:
        # BlazePose sees a crop, so its axes are those of a camera that has turned to the person.
        forward = geometry.normalize(rays.sum(2))
        right = geometry.normalize(jnp.cross(views.extrinsics[..., 1, :3], forward))
        in_world = landmarks @ jnp.stack([right, jnp.cross(forward, right), forward], 2)
        seen = Seen(rays, in_world, jnp.sqrt(jax.lax.stop_gradient(confidence)))
    return jax.tree.map(lambda values: values.swapaxes(0, 1), seen)


@program
def merge_views(views: Views, lifted: Lifted) -> tuple[Shape, Float[Array, "3"]]:
    """One body of those that were lifted in each view, and a vector along its vertical."""
    across = lifted.spread[..., 0]
    along = jnp.maximum(lifted.spread[..., 1], 1.001 * across)
    discount = jnp.sqrt(1 - across / along)[..., None] * lifted.sight[:, :, None]
    precision = views.present.T[..., None] / across**2
    return merge_shapes(Shape(lifted.points, precision, discount)), jnp.einsum(
        "vt,vtx->x", precision.mean(2), lifted.up
    )
