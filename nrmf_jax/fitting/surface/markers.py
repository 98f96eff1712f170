"""Fitting to labelled markers."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import Sites, marker_sites, recognise
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core import windows
from nrmf_jax.fitting.core.observation import Observation, Posed, geman_mcclure
from nrmf_jax.fitting.core.problem import FOLLOWING, Anchor, Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.joints import Floor
from nrmf_jax.fitting.surface import common
from nrmf_jax.fitting.surface.rough_joints import measure, rough_joints
from nrmf_jax.prior.model import Prior

WEIGHTS = FOLLOWING._replace(offsets=2e4, rotation_velocity=3.0, rotation_acceleration=30.0, floor=3e3)
FEWEST = 4
_STEPS = 4
_SKIN = 0.006  # metres: skin slides at least this much, however exact the cameras are
_WILD = 0.03  # metres: beyond this and three times the noise, a marker soon stops counting
_ROUGH, _HIDDEN = 0.03, 0.075  # the error of a good rough joint, and of one that is better left to the prior
_ALIKE = 10  # so many frames' errors are as good as one frame's when markers and bones are measured
_TIMELESS = (
    *("anchor_velocity", "anchor_acceleration", "joint_velocity", "joint_acceleration", "rotation_velocity"),
    *("rotation_acceleration", "velocity_field", "acceleration_field", "root_motion", "contact"),
)


@dataclasses.dataclass(frozen=True)
class MarkerFit:
    """The result of `fit_markers`.

    Attributes:
      motion: The best motion found, on the estimated proportions. Finite even if the fit did not converge.
      converged: Whether more steps would have changed little.
      markers: Where the fitted body puts each marker, gaps included. NaN for labels that were not used.
      residual: The mean distance from those to the markers that were seen, in metres.
    """

    motion: Motion
    converged: bool
    markers: Float[np.ndarray, "frames markers 3"]
    residual: float


def place(sites: Sites, body: Posed) -> Float[Array, "frames sites 3"]:
    """Where the sites are in the world."""
    local = jnp.asarray(sites.local(body.offsets))[None]
    return body.joints[:, sites.carriers] + geometry.rotate(body.orientations[:, sites.carriers], local)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Markers(Observation):
    """Finite positions of markers. Its unknowns are their `shifts` from the sites, in their carriers' frames.

    Attributes:
      weights: One over the noise per axis; zero in gaps.
      wild: The residual, in units of the noise, beyond which a marker soon stops counting.
      shifts: Their first values.
      directions: Unit vectors along which the bones may grow. Turning a bone would do the same as shifting its markers.
      firmness: How many times the sites' spreads and the bones' directions count.
    """

    per_frame: ClassVar = ("positions", "weights")
    positions: Float[ArrayLike, "frames sites 3"]
    weights: Float[Array | np.ndarray, "frames sites"]
    wild: float
    sites: Sites
    shifts: Float[ArrayLike, "sites 3"]
    directions: Float[ArrayLike, "22 3"]
    firmness: float

    def unknowns(self) -> Float[Array, "sites 3"]:
        return jnp.asarray(self.shifts)

    def residuals(self, body: Posed, unknowns: Array) -> Float[Array, "frames sites 3"]:
        placed = place(self.sites._replace(places=unknowns + self.sites.places), body)  # type: ignore[arg-type]
        return (placed - self.positions) * self.weights[..., None]

    def loss(self, squares: Float[Array, "frames sites"]) -> Float[Array, "frames sites"]:
        return geman_mcclure(squares, self.wild)

    def regularisers(self, offsets: Array, unknowns: Array) -> Float[Array, " n"]:
        lengths = jnp.sum(offsets * self.directions, -1)
        parts = (
            unknowns / self.sites.spreads[:, None],
            (offsets - lengths[:, None] * self.directions) / 0.003,
            (lengths - lengths[human.MIRROR]) / 0.007,
        )
        return self.firmness**0.5 * jnp.concatenate([part.ravel() for part in parts])


def choose_markers(labels: Sequence[str], subject: str | None = None) -> tuple[str, dict[str, int]]:
    """A subject, by default the one with the most known markers, and the column of each of their markers by name."""
    subjects: dict[str, dict[str, int]] = {}
    for column, label in enumerate(labels):
        if found := recognise(label):
            subjects.setdefault(found[0], {}).setdefault(found[1], column)
    if subject is None:
        subject = max(subjects, key=lambda name: len(subjects[name]), default="")
    elif subject not in subjects:
        raise InputError(f"no markers of a subject {subject!r}; choose from {sorted(subjects)}")
    if len(chosen := subjects.get(subject, {})) < FEWEST:
        raise InputError(
            f"{len(chosen)} of the labels {list(labels[:5])}... are known markers, and a fit needs {FEWEST}; "
            "use Vicon's names, such as LKNE, or give a mapping"
        )
    return subject, dict(sorted(chosen.items()))


@in_float32
def fit_markers(
    prior: Prior,
    markers: Float[ArrayLike, "frames markers 3"],
    labels: Sequence[str],
    *,
    fps: float,
    subject: str | None = None,
    noise: float | None = None,
    floor: Floor = "estimate",
) -> MarkerFit:
    """Fit motion, the body's proportions and the markers' places on it to labelled markers. Not for use under `jit`.

    Args:
      prior: From `load_prior`.
      markers: In metres with Y up, and NaN in gaps.
      labels: One for each marker, such as "LKNE" or "Anna:LKNE". Unknown ones are left out.
      fps: The markers' frame rate, which the result keeps.
      subject: The prefix of the labels to fit. By default the one with the most known markers.
      noise: The standard deviation per axis, in metres. By default it is estimated.
      floor: The height of a level floor, "estimate", or None. Give it if the feet are hidden.

    Raises:
      InputError: A shape or option is wrong, or too few known markers were seen.
    """
    return fit_weighted(prior, WEIGHTS, markers, labels, fps=fps, subject=subject, noise=noise, floor=floor)


def fit_weighted(
    prior: Prior, weights: Weights, markers: ArrayLike, labels: Sequence[str], *, fps: float,
    subject: str | None = None, noise: float | None = None, floor: Floor = "estimate",
) -> MarkerFit:  # fmt: skip
    """`fit_markers` with other weights."""
    common.check_options(prior, fps, noise, floor)
    given = np.asarray(markers, float)
    if given.ndim != 3 or given.shape[1:] != (len(labels), 3):
        raise InputError(f"the markers have shape {given.shape}; give (frames, {len(labels)}, 3), one for each label")
    chosen = choose_markers(labels, subject)[1]
    sites, points = marker_sites(list(chosen)), given[:, list(chosen.values())]
    present = np.isfinite(points).all(-1)
    if present.sum(1).max(initial=0) < FEWEST:
        raise InputError(f"no frame holds {FEWEST} known markers; check the labels and the gaps")
    origin = np.median(points[present], 0)
    points = np.where(present[..., None], points - origin, np.nan)
    size, scatter = measure(sites, points)
    if size < 0.3 or size > 2:
        raise InputError(f"the markers are {size:.3g} times as far apart as on an adult; check their units")
    sites = sites._replace(places=sites.places * np.asarray(np.nan_to_num(size, nan=1), np.float32))
    noise = float(np.fmax(scatter if noise is None else noise, _SKIN))

    timeline = Timeline.plan(len(points), fps, prior.config.fps)
    working, counts = jax.device_get(
        timeline.gather(np.asarray(np.nan_to_num(points), np.float32), np.asarray(present, np.float32), wild=_WILD)
    )
    motion, converged, shifts = _fit(prior, sites, working, counts, timeline, noise, floor, origin, weights)
    motion = jax.device_get(timeline.restore(motion))
    motion = dataclasses.replace(motion, translation=motion.translation + origin)

    joints, axes = world_frames(motion)
    local = np.asarray(sites.local(motion.skeleton.offsets)) + shifts
    placed = np.full_like(given, np.nan)
    placed[:, list(chosen.values())] = joints[:, sites.carriers] + np.einsum(
        "tmab,mb->tma", axes[:, sites.carriers], local
    )
    distances = np.linalg.norm(placed - given, axis=-1)
    return MarkerFit(motion, converged, placed, float(distances[np.isfinite(distances)].mean()))


def _fit(
    prior: Prior, sites: Sites, points: np.ndarray, counts: np.ndarray, timeline: Timeline, noise: float, floor: Floor,
    origin: np.ndarray, weights: Weights,
) -> tuple[Motion, bool, np.ndarray]:  # fmt: skip
    """Fit at the working rate, where `counts` is how many of the clip's frames went into each point."""
    joints, error = rough_joints(sites, np.where(counts[..., None] > 0, points, np.nan))
    seen = error < max(_HIDDEN, 1.2 * error.min())
    height = common.find_floor(floor, origin, joints, seen)
    anchor: Any = common.guess(prior, joints, seen * np.minimum(_ROUGH / error, 1) ** 2, noise=0.02, floor=height)

    bones = np.asarray(anchor.offsets[0])
    bones = bones + bones[human.MIRROR] * np.asarray([-1, 1, 1], np.float32)
    directions = bones / (np.linalg.norm(bones, axis=1, keepdims=True) + 1e-9)
    frames, most = len(points), windows.SIZES[-1]
    trust = np.asarray(np.sqrt(np.minimum(counts, 1)) / noise, np.float32)
    firmness = max(min(frames, most) / _ALIKE, 1.0)
    markers = Markers(points, trust, 3 + _WILD / noise, sites, np.zeros_like(sites.places), directions, firmness)

    def run(markers: Markers, anchor: Anchor, weights: Weights, patience: float, fixed: bool) -> tuple:
        stages = weights._replace(leniency=patience * weights.leniency), weights
        options = {"fps": timeline.working_fps, "floor": height, "steps": _STEPS, "fixed_body": fixed}
        return common.refine(prior, markers, anchor, stages, **options)

    # A long clip's body is measured once, on frames from all over it.
    if long := frames > most:
        some = np.flatnonzero(counts.any(1))
        some = some[np.linspace(0, len(some) - 1, most).astype(int)]
        sample = dataclasses.replace(markers, positions=points[some], weights=trust[some])
        timeless = weights._replace(**dict.fromkeys(_TIMELESS, 0.0))
        motion, _, shifts = run(sample, windows.cut(anchor, some), timeless, 5.0, False)
        markers = dataclasses.replace(markers, shifts=shifts)
        anchor = anchor._replace(offsets=np.broadcast_to(motion.skeleton.offsets, anchor.offsets.shape))
    motion, converged, shifts = run(markers, anchor, weights, 5.0, long)
    if not (long and converged and seen.all()):
        anchor = common.guess_again(prior, motion, seen, noise=noise, floor=height)
        motion, converged, shifts = run(dataclasses.replace(markers, shifts=shifts), anchor, weights, 2.0, long)
    return motion, converged, shifts
