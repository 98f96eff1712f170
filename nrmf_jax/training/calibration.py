"""The statistics of a prior, measured on a corpus."""

import dataclasses
import functools
import logging
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nrmf_jax.errors import InputError
from nrmf_jax.prior.model import QUANTILES, Prior, State
from nrmf_jax.prior.motion_features import NO_FLOOR, STRIDE
from nrmf_jax.prior.motion_flow import Clips
from nrmf_jax.prior.projection import percentile
from nrmf_jax.training import motion_loss
from nrmf_jax.training.augment import vary_clips
from nrmf_jax.training.batches import Clip, sample_clips, source_frames
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.field_loss import FRAMES, STATES_PER_CLIP, clean_states
from nrmf_jax.training.neighbours import inner_frames, read_states
from nrmf_jax.training.schedule import Calibration

TOLERANCE_QUANTILE = 0.95
_VARIED_QUANTILE = 0.9  # lower, since the last tenth of augmented motion is farther out than real rigs are
_FEWEST_SECONDS = 120  # of validation motion, for its percentiles to replace those of a trained prior
_SAMPLES, _CLIPS = 8192, 384
_PER_FRAME = ("rotations", "translation", "contacts", "valid")


def measure_scales(prior: Prior, corpus: Corpus) -> Prior:
    """Set the mean pose and each joint's usual rates from training data."""
    pose, *rates = (np.asarray(part) for part in _sample(corpus))
    mean_pose = np.linalg.eigh(np.einsum("nja,njb->jab", pose, pose))[1][..., -1]
    spreads = np.sqrt(np.mean(np.square(rates), (1, 3)))
    # A joint that is still in this corpus must not become infinitely stiff.
    spreads = np.maximum(spreads, 0.3 * spreads.mean(1, keepdims=True) + 1e-3)
    statistics = prior.statistics._replace(mean_pose=jnp.asarray(mean_pose), spreads=jnp.asarray(spreads))
    return dataclasses.replace(prior, statistics=statistics)


def calibrate(prior: Prior, corpus: Corpus, *, other_rigs: bool = False) -> Prior:
    """Set the percentiles of the fields, and the tolerances at which projection stops, from validation data.

    With `other_rigs`, the tolerances leave room for the conventions that augmentation imitates.
    """
    measure = jax.jit(lambda prior, state: [prior.distance(*state[: n + 1]) for n in range(len(prior.fields))])
    real = varied = measure(prior, _sample(corpus))
    if other_rigs:
        clips = sample_clips(corpus, _SAMPLES // STATES_PER_CLIP, source_frames(FRAMES), np.random.default_rng(0))
        vary = jax.jit(functools.partial(clean_states, vary=True, hurried=0))
        varied = measure(prior, vary(jax.random.key(0), prior, clips)[0])
    if not np.isfinite(real).all():
        raise InputError("the fields are not finite on the validation corpus; prepare it again")
    statistics = prior.statistics._replace(
        quantiles=jnp.asarray(np.quantile(real, np.linspace(0, 1, QUANTILES), axis=1).T, jnp.float32),
        tolerances=jnp.asarray(
            np.quantile(varied, _VARIED_QUANTILE if other_rigs else TOLERANCE_QUANTILE, axis=1), jnp.float32
        ),
    )
    return dataclasses.replace(prior, config=dataclasses.replace(prior.config, calibrated=True), statistics=statistics)


def calibrate_motion(prior: Prior, corpus: Corpus) -> Prior:
    """Set the motion field's percentiles from validation data, and its tolerance from the same on other rigs."""

    @jax.jit
    def measure(prior: Prior, clips: Clip) -> Array:
        unknown = jnp.full(len(clips.valid), NO_FLOOR)
        batch = Clips(prior.skeleton.with_offsets(clips.offsets), *clips[:2], unknown, clips.valid)  # type: ignore
        distance = prior.motion_prior().judge(batch.features(prior.statistics.mean_pose)).distance
        return jnp.where(clips.valid[:, ::STRIDE], distance, jnp.nan)

    clips = sample_clips(corpus, _CLIPS, source_frames(motion_loss.FRAMES), np.random.default_rng(0))
    cut = clips._replace(**{name: getattr(clips, name)[:, : motion_loss.FRAMES] for name in _PER_FRAME})
    vary = jax.jit(functools.partial(vary_clips, frames=motion_loss.FRAMES, hurried=0, backwards=0))
    real, varied = (np.asarray(measure(prior, each)) for each in (cut, vary(jax.random.key(0), prior.skeleton, clips)))
    motion = prior.motion_prior()._replace(
        quantiles=jnp.asarray(np.nanquantile(real, np.linspace(0, 1, QUANTILES)), jnp.float32),
        tolerance=jnp.asarray(np.nanquantile(varied, _VARIED_QUANTILE), jnp.float32),
    )
    return dataclasses.replace(prior, motion=motion)


def recalibrate(
    prior: Prior, measure: Callable[[Prior, Corpus], Prior], corpus: Corpus, choice: Calibration, *, field: str
) -> Prior:
    """After fine-tuning, `measure` a prior again or keep its calibration; and log which, in terms of one `field`."""
    seconds = len(corpus.rotations) / corpus.fps
    if choice == "keep":
        return prior
    if choice == "auto" and seconds < _FEWEST_SECONDS:
        note = f"are kept: {seconds:.0f} s of validation motion are too few; set calibration to new to measure them"
    else:
        old = prior.motion_prior().quantiles if field == "motion" else prior.statistics.quantiles[0]
        prior = measure(prior, corpus)
        moved = percentile(prior, old[round(0.95 * (QUANTILES - 1))], field=field)
        note = f"are now those of {seconds:.0f} s of validation motion: the former percentile 95 is {moved:.0f}"
    if jax.process_index() == 0:
        logging.getLogger("nrmf_jax").warning("The percentiles and tolerances of the %s field %s.", field, note)
    return prior


def _sample(corpus: Corpus) -> State:
    frames = inner_frames(corpus)
    return read_states(corpus, frames[np.linspace(0, len(frames) - 1, _SAMPLES).astype(int)])
