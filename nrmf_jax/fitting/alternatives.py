"""Other motions that explain a fit's evidence: drawn by the initialiser's denoiser, and then solved like the fit."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import contacts, human
from nrmf_jax.errors import InputError
from nrmf_jax.fitting import rounds, start
from nrmf_jax.fitting.solve.problem import Anchor, Path, pose
from nrmf_jax.fitting.solve.solver import Stages
from nrmf_jax.fitting.weights import Solver, Weights, for_alternatives
from nrmf_jax.prior.denoiser import LEAST_LEVEL, MOST_LEVEL, descend_levels
from nrmf_jax.prior.initialiser import Initialiser
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import indexable, program, scan
from nrmf_jax.sharding import varying_like

_LEVELS = np.geomspace(MOST_LEVEL, LEAST_LEVEL, 6, dtype=np.float32)
_GAIN = 1.1  # on a draw's departure from the guess, which so few steps leave too small
_KEY_PERIOD, _KEY_PHASES, _KEY_NOISE = 12, (0, 5, 9, 2), 0.04  # frames, the first in each pass, and metres
_LEAST_SHARE = 0.1  # of the in-betweened motion, under which it is not worth computing
_SOLVER = Solver(max_steps=6, first_stages=0, extra_stages=0)
_KNOWN = 0.04  # metres: the spread under which a joint is varied about the fit, and not about the initialiser's guess
_HELD, _HELD_TURN = 0.02, 0.15  # metres and radians: how near a drawn motion its solution stays, at worst
# For each joint, the one whose place its rotation decides.
_MOVED = np.array([human.PARENTS.index(j) if j in human.PARENTS else j for j in range(len(human.PARENTS))])


def check_request(prior: Prior, samples: Any, key: Any) -> None:
    """Raise `InputError` unless so many alternatives can be drawn."""
    if not isinstance(samples, int | np.integer) or samples < 0:
        raise InputError(f"`samples` is {samples!r}; give a whole number, which under `jit` is static")
    if samples and key is None:
        raise InputError("`samples` are random; give a `key` as well, such as `jax.random.key(0)`")
    if samples and not prior.config.denoiser_width:
        raise InputError(
            "this prior cannot draw `samples`; use the shipped one, or fine-tune the initialiser of a human prior"
        )


def draw_alternatives(
    prior: Prior,
    clip: rounds.PaddedClip,
    options: rounds.Options,
    fit: rounds.RoundResult,
    key: PRNGKeyArray,
    count: int,
) -> Path:
    """So many paths on the fit's bones, along a leading axis. The first ones do not depend on the count."""
    prior, clip, fit = jax.tree.map(_constant, (prior, clip, fit))
    path, shared = fit.unknowns
    clip = clip._replace(earlier=(path, shared.offsets), unknowns=shared.unknowns, floor=fit.floor)
    observations, guess = rounds.begin_round(prior, clip, np.int32(max(options.solver.rounds - 1, 1)))

    def in_window(valid: AnyArray, frames: AnyArray, *arrays: Any) -> Anchor:
        return _draw(prior, key, valid, frames, fit.floor, shared.offsets, *arrays, count=count)

    per_frame = np.arange(len(clip.valid), dtype=np.int32), path, fit.spread, guess[:2], guess.orientations
    anchors = clip.windows.map(in_window, *per_frame)
    anchors = jax.tree.map(lambda x: x.swapaxes(0, 1), indexable(anchors._replace(rotations=anchors.rotations.wxyz)))

    bare = dataclasses.replace(rounds.fields_only(prior), fields=(), heads=None, motion=None)
    clip = clip._replace(stages=Stages(_weights(clip.stages.weights), np.ones(1, bool)))
    options = dataclasses.replace(options, solver=_SOLVER)

    def solve(_: None, anchor: Anchor) -> tuple[None, Path]:
        setup = rounds.Setup(observations, guess, anchor, fit.floor, shared)
        return None, clip.windows.join(rounds.follow(bare, clip, options, setup, shared).unknowns[0])

    return scan(solve, None, anchors)[1]


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@program
def _weights(stages: Weights) -> Weights:
    last = jax.tree.map(lambda weight: weight[-1:], stages)
    return jax.tree.map(lambda weight: weight + jnp.zeros(1), for_alternatives(last))


@program
def _draw(
    prior: Prior,
    key: PRNGKeyArray,
    valid: Array,
    frames: Array,
    floor: Array,
    offsets: Array,
    path: Path,
    spread: Float[Array, "frames joints"],
    guessed: tuple[Array, Array],
    orientations: Array | None,
    *,
    count: int,
) -> Anchor:
    """One window of the drawn motions. They are its second axis, and the rotations are `SO3`, so that windows join."""
    network = prior.initialiser
    assert network is not None
    evidence = start.read_evidence(prior, valid, floor, *guessed, orientations)
    guess, condition = network.encode(*jax.tree.map(lambda x: x[None], evidence))
    usual = jax.tree.map(lambda x: x[0], start.as_anchor(guess))
    body = pose(prior.skeleton, path, offsets, np.float32(prior.config.fps))

    def draw(index: Array) -> Anchor:
        # The noise belongs to the frames of the whole clip, so that overlapping windows draw nearly the same.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, index), frames)
        noise = jax.vmap(lambda key: jax.random.normal(key, usual.joints.shape[1:], usual.joints.dtype))(keys)
        noise = varying_like(noise, condition)
        varied = descend_levels(lambda x, level: network.vary(guess, condition, x, level[None]), noise[None], _LEVELS)
        drawn = jax.tree.map(lambda x: x[0], start.as_anchor(varied))
        drawn = _about_fit(drawn, usual, body.joints, body.rotations, spread)
        return _inbetweened(network, drawn, evidence, frames, spread)

    anchors = jax.vmap(draw, out_axes=1)(jnp.arange(count))
    return anchors._replace(rotations=SO3(anchors.rotations))


def _about_fit(drawn: Anchor, usual: Anchor, joints: Array, rotations: Array, spread: Array) -> Anchor:
    """A drawn motion's departure from the initialiser's `usual` one, added to what the fit has found out since."""
    size = jnp.minimum(spread / usual.error, 1)
    settled = 1 - size * _unknown(spread)
    found = joints - usual.joints
    weights = spread[..., None] ** -2
    shift = jnp.sum(weights * found, 1, keepdims=True) / weights.sum(1, keepdims=True)
    base = usual.joints + shift + settled[..., None] * (found - shift)
    turned = size[:, _MOVED, None] * geometry.relative(usual.rotations, drawn.rotations)
    return drawn._replace(
        rotations=geometry.retract(geometry.slerp(usual.rotations, rotations, settled[:, _MOVED]), turned),
        rotation_spread=jnp.minimum(drawn.rotation_spread, _HELD_TURN),
        joints=base + _GAIN * size[..., None] * (drawn.joints - usual.joints),
        joint_spread=jnp.minimum(spread, _HELD),
    )


def _inbetweened(network: Initialiser, drawn: Anchor, evidence: start.Evidence, frames: Array, spread: Array) -> Anchor:
    """Keep keyframes of a drawn motion, and let the initialiser fill in between them, a few times over.

    The denoiser chooses well among poses, but where it must invent steps, their feet slide. The initialiser's do not.
    Where most of the body was seen, that tells the steps, and the drawn motion is kept.
    """
    share = _unknown(jnp.minimum(spread, jnp.median(spread, 1, keepdims=True)))
    ends = (np.arange(len(frames)) == 0) | (jnp.arange(len(frames)) == evidence.valid.sum() - 1)

    def fill(before: Anchor, phase: Array) -> tuple[Anchor, None]:
        keys = ((frames + phase) % _KEY_PERIOD == 0) | ends
        shown = (keys[:, None] | (evidence.confidence > 0)) & evidence.valid[:, None]
        seen = evidence._replace(joints=before.joints, confidence=1.0 * shown, noise=jnp.float32(_KEY_NOISE))
        filled = jax.tree.map(lambda x: x[0], start.as_anchor(network(*jax.tree.map(lambda x: x[None], seen))))
        after = before._replace(
            rotations=geometry.slerp(drawn.rotations, filled.rotations, share[:, _MOVED]),
            joints=drawn.joints + share[..., None] * (filled.joints - drawn.joints),
            contacts=drawn.contacts + share[:, contacts.JOINTS] * (filled.contacts - drawn.contacts),
        )
        return after, None

    needed = jnp.max(share * evidence.valid[:, None]) > _LEAST_SHARE
    return jax.lax.cond(needed, lambda: jax.lax.scan(fill, drawn, jnp.array(_KEY_PHASES))[0], lambda: drawn)


def _unknown(spread: Float[Array, "frames joints"]) -> Float[Array, "frames joints"]:
    """From 0 for a joint that the evidence fixes to 1 for one that it leaves open."""
    return spread**4 / (spread**4 + _KNOWN**4)
