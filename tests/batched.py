"""What should run inside other people's JAX code, as functions of a prior and a batch of rotation vectors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import nrmf_jax
from nrmf_jax import geometry
from nrmf_jax.io.lifter_file import load_lifter
from nrmf_jax.prior.lifter import Seen, lift

VECTORS = np.float32(np.random.default_rng(0).normal(0, 0.3, (4, 6, 22, 3)))
body = functools.cache(nrmf_jax.load_body)


def motion(x, **options):
    return nrmf_jax.from_smpl(x[..., 0, :], x[..., 1:, :], **options)


def pose(x):
    return geometry.exp(x[..., 1:, :])


def mask(x):
    return x[..., 0, 0] < 0.3


def gradient(function):
    return lambda prior, x: jax.grad(lambda x: function(prior, x).sum())(x)


def all_geometry(_, x):
    q = geometry.exp(x)
    one = geometry.identity((22,))
    rotations = [
        geometry.from_matrix(geometry.to_matrix(q).astype(x.dtype)),
        geometry.from_6d(geometry.to_6d(q).astype(x.dtype)),
        geometry.slerp(one, geometry.retract(q, x), 0.3),
        geometry.make_continuous(geometry.multiply(one, geometry.inverse(q))),
        geometry.resample(q, np.arange(6) / 2),
    ]
    vectors = [geometry.log(each.astype(x.dtype)) for each in rotations]
    vectors += [geometry.rotate(one, x), geometry.velocity(q, 1.0), geometry.acceleration(q, 1.0)]
    distance = geometry.distance(q, one, weights=np.ones(22, np.float32))
    return sum(vectors) + geometry.riemannian_gradient(q, rotations[2]) + distance[..., None, None]


def initialiser(prior, x):
    clips, frames, _, _ = x.shape
    constants = jnp.ones((clips, frames, 22)), jnp.full(clips, 0.02), jnp.zeros(clips), jnp.ones((clips, frames), bool)
    return prior.initialiser(x, *constants).joints


def lifter(_, x):
    rays = jnp.concatenate([x, x[:, :, :3]], 2)
    return jax.vmap(lambda rays: lift(load_lifter(), Seen(rays, rays, rays[..., 0]), [0, 1, 0], fps=30).points)(rays)


TRACED = {
    "geometry": gradient(all_geometry),
    "kinematics": lambda _, x: motion(x).joints(),
    "smpl": lambda _, x: nrmf_jax.to_smpl(motion(x, body=body(), betas=x[:, 0, 0]), joints=23),
    "skinning": gradient(lambda _, x: body().vertices(motion(x), betas=np.ones(3, np.float32))),
    "percentile": lambda prior, x: nrmf_jax.percentile(prior, nrmf_jax.pose_distance(prior, pose(x))),
    "pose_loss": gradient(lambda prior, x: nrmf_jax.pose_loss(prior, pose(x))),
    "project_pose": lambda prior, x: nrmf_jax.project_pose(prior, pose(x)).pose,
    "project_pose in bfloat16": gradient(
        lambda prior, x: nrmf_jax.project_pose(prior, pose(jnp.tile(x, (1, 200, 1, 1))), steps=2, bfloat16=True).pose
    ),
    "project_state": lambda prior, x: nrmf_jax.project_state(prior, nrmf_jax.states(pose(x), 30.0), steps=1),
    "integrate": lambda prior, x: nrmf_jax.integrate(prior, pose(x[:, 0]), x[:, 0, 1:], x[:, :, 1:], steps=1),
    "vary_pose": lambda prior, x: nrmf_jax.vary_pose(prior, jax.random.key(0), pose(x), steps=2),
    "motion_loss": gradient(lambda prior, x: nrmf_jax.motion_loss(prior, motion(x, fps=60), mask=mask(x))),
    "motion_distance": lambda prior, x: nrmf_jax.motion_distance(prior, motion(x), floor=x[:, 0, 0, 0]),
    "project_motion": lambda prior, x: nrmf_jax.project_motion(prior, motion(x), mask=mask(x)).motion.joints(),
}
CHEAP = ("kinematics", "project_pose")  # to compile
INTERNAL = {"initialiser": gradient(initialiser), "lifter": lifter}  # which fits call on single clips
