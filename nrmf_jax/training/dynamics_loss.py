"""The data that the dynamics learn from, and what they are trained to minimise."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.ndimage import maximum_filter1d

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.prior.dynamics import BASIS, HORIZON, Dynamics, Flow, Instant, Networks, describe, heading, turn_root
from nrmf_jax.training import augment
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.corpus import Corpus

FRAMES = HORIZON + 3
_SPEEDS = (0.87, 1.15)  # the faster must fit HORIZON + 1 steps into FRAMES
_FLIGHT = 0.35  # seconds from the nearest contact, beyond which a body stands on something other than the floor
_DISTURBANCE = 0.2  # at most, as a share of the data's spread
_RECOVERY = 0.5  # the share of a disturbed pose that is undone within the horizon


def first_frames(corpus: Corpus) -> Float[np.ndarray, " frames"]:
    """The cumulative chance that a clip begins at each frame.

    Short takes hold the walks, runs and jumps, so a take's chance grows only as the fourth root of its length.
    """
    lengths = np.repeat(corpus.lengths, corpus.lengths)
    fits = np.arange(len(lengths)) - np.repeat(corpus.starts, corpus.lengths) + FRAMES <= lengths
    if not fits.any():
        raise InputError(f"a corpus has no take of {FRAMES} frames, which the dynamics need; prepare longer takes")
    grounded = fits & maximum_filter1d(corpus.contacts.any(1), 2 * round(_FLIGHT * corpus.fps) + 1)
    chance = np.cumsum((grounded if grounded.any() else fits) * lengths**-0.75)
    return chance / chance[-1]


def read_clips(corpus: Corpus, chance: np.ndarray, count: int, rng: np.random.Generator, rows: slice) -> Clip:
    """Read `rows` of a batch of `count` clips that begin as `first_frames` says."""
    first = np.searchsorted(chance, rng.random(count), "right")[rows]
    index, takes = first[:, None] + np.arange(FRAMES), np.searchsorted(corpus.starts, first, "right") - 1
    arrays = (corpus.rotations[index], corpus.translation[index], corpus.contacts[index], corpus.offsets[takes])
    return Clip(*arrays, np.ones(index.shape, bool))


@jax.jit
def measure_dynamics(dynamics: Dynamics, skeleton: Skeleton, mean_pose: Array, clips: Clip) -> Dynamics:
    """Set the centre and the scales from a large batch."""
    description, push = _examples(jax.random.key(0), skeleton, mean_pose, clips)

    def scale(values: Array) -> Array:  # a channel that never moves must not be magnified without bound
        spread = values.std(0)
        return jnp.maximum(spread, 0.03 * spread.mean((1, 2), keepdims=True) + 1e-6)

    return dynamics._replace(centre=description.mean(0), scale=scale(description), push_scale=scale(push))


def dynamics_loss(
    dynamics: Dynamics, skeleton: Skeleton, mean_pose: Array, networks: Networks, clips: Clip, key: PRNGKeyArray
) -> dict[str, Float[Array, ""]]:
    """The "loss" to descend, and the "error" by which checkpoints are chosen."""
    keys = jax.random.split(key, 4)
    description, push = _examples(keys[0], skeleton, mean_pose, clips)
    disturbed, push = _disturb(keys[1], dynamics, description, push)
    target = (push / dynamics.push_scale[None]).reshape(len(push), -1)

    centre, spread, code = networks.forecast(jax.vmap(dynamics.encode)(disturbed))
    miss = jnp.abs(target - centre)
    # Laplace's likelihood, with the weight of the surest channels tempered.
    forecast = jnp.mean((2**0.5 * miss / spread + jnp.log(spread)) * jax.lax.stop_gradient(spread) ** 0.5)
    rest = _flow_loss(keys[2], networks.rest, jax.lax.stop_gradient(jnp.clip((target - centre) / spread, -6, 6)), code)
    first = _flow_loss(keys[3], networks.first, jax.vmap(dynamics.encode)(description), code[:, :0])
    return {"loss": forecast + rest + first, "error": miss.mean(), "rest": rest, "first": first}


def _flow_loss(key: PRNGKeyArray, flow: Flow, data: Array, code: Array) -> Array:
    noise = jax.random.normal(key, data.shape)
    angle = (jnp.arange(len(data)) + 0.5) / len(data) * jnp.pi / 2  # the batch is in random order
    cos, sin = jnp.cos(angle)[:, None], jnp.sin(angle)[:, None]
    return jnp.mean((flow(cos * data + sin * noise, angle, code) - (cos * noise - sin * data)) ** 2)


def _examples(key: PRNGKeyArray, skeleton: Skeleton, mean_pose: Array, clips: Clip) -> tuple[Array, Array]:
    luck = jax.random.uniform(key, (len(clips.valid), 2))
    return jax.vmap(functools.partial(_example, skeleton, mean_pose))(clips, luck)


def _example(skeleton: Skeleton, mean_pose: Array, clip: Clip, luck: Array) -> tuple[Array, Array]:
    """A clip's second frame as it would be on `skeleton`, and the coefficients of the accelerations after it."""
    if human.is_human(skeleton):
        clip = jax.tree.map(lambda a, b: jnp.where(luck[0] < 0.5, a, b), augment.mirror(clip), clip)
    size = jnp.linalg.norm(skeleton.offsets[1:], axis=-1).sum() / jnp.linalg.norm(clip.offsets[1:], axis=-1).sum()
    both = skeleton.with_offsets(jnp.stack([size * clip.offsets, skeleton.offsets]))
    lowest = forward_kinematics(both, clip.rotations[1], jnp.zeros(3))[0][..., 1].min(1)
    translation = (size * clip.translation[1]).at[1].add(lowest[0] - lowest[1])

    turns = geometry.relative(clip.rotations[:-1], clip.rotations[1:])
    steps = jnp.concatenate([turns, size * jnp.diff(clip.translation, axis=0)[:, None]], 1)
    # At another speed, each new step takes its share of the old ones that it overlaps.
    edges = 1 + (_SPEEDS[0] + luck[1] * (_SPEEDS[1] - _SPEEDS[0])) * jnp.arange(-1, HORIZON + 1)
    shares = jnp.diff(jnp.clip(edges[:, None] - np.arange(FRAMES - 1)[None], 0, 1), axis=0)
    steps = jnp.einsum("ts,sjx->tjx", shares.at[0, 0].set(edges[1] - edges[0]), steps)

    push = _coefficients(steps[-1] - steps[0], jnp.sum(steps[1:] - steps[:1], 0))
    now = Instant(clip.rotations[1], translation, steps[0])
    return describe(mean_pose, now), turn_root(geometry.inverse(heading(now.rotations[0])), push)


def _coefficients(faster: Array, farther: Array) -> Float[Array, "2 rows 3"]:
    """The accelerations that end with a step `faster`, at a place `farther`, than coasting would."""
    effects = np.stack([BASIS.sum(1), BASIS.cumsum(1).sum(1)])
    return jnp.einsum("ke,ejx->kjx", np.linalg.inv(effects), jnp.stack([faster, farther]))


def _disturb(key: PRNGKeyArray, dynamics: Dynamics, description: Array, push: Array) -> tuple[Array, Array]:
    """Knock instants off course and ask for the way back, so that a rollout recovers from its own errors."""
    levels, normals = jax.random.split(key)
    level = _DISTURBANCE * jnp.maximum(jax.random.uniform(levels, (len(push), 1, 1, 1), minval=-0.5), 0)
    correlated = (jnp.roll(description, 1, 0) - jnp.roll(description, 2, 0)) / 2
    knock = level * (correlated + 0.7 * dynamics.scale[None] * jax.random.normal(normals, description.shape))
    place, step = knock[:, 0], knock[:, 1]
    return description + knock, push - jax.vmap(_coefficients)(step, _RECOVERY * place + HORIZON * step)
