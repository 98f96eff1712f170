"""An even sample of a body's surface, for matching against point clouds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.skins import vertex_normals
from nrmf_jax.errors import InputError

SAMPLES, BETAS = 768, 10


class Surface(NamedTuple):
    """Vertices of a body and their normals at rest. The first n of them are evenly spread, for any n."""

    model: BodyModel
    normals: Float[np.ndarray, "samples 3"]

    def rest(self, betas: Array, offsets: Array) -> tuple[Float[Array, "samples 3"], Float[Array, "22 3"]]:
        """The samples and the joints in the T-pose."""
        vertices, joints = self.model.rest(betas, offsets)
        return jnp.asarray(vertices), jnp.asarray(joints)


def sample_skin(body: BodyModel) -> Surface:
    """Choose vertices by taking the farthest from those before, again and again."""
    if not body.fits(human.SKELETON):
        raise InputError(f"a {body.name} body is not a human's; choose another body")
    body = jax.device_get(body)
    vertices = np.asarray(body.template)
    chosen, distances = [], np.full(len(vertices), np.inf)
    for _ in range(SAMPLES):
        chosen.append(distances.argmax())
        distances = np.minimum(distances, np.sum((vertices - vertices[chosen[-1]]) ** 2, 1))
    normals = vertex_normals(vertices, np.asarray(body.faces))[chosen]
    return Surface(body.subset(np.array(chosen)).fold(22), normals.astype(np.float32))
