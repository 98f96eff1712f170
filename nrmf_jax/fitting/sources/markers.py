"""Labelled markers on the skin, whose places on the body are found with the motion."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, broadcast, is_traced, numbers
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import FEWEST, Sites, choose_markers, marker_sites
from nrmf_jax.body.posing import world_frames
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.marker_geometry import Moments, krige, measure, padded_count
from nrmf_jax.fitting.observation import (
    FREE,
    Guess,
    Observation,
    Posed,
    Round,
    geman_mcclure,
    guess_from_fit,
    replace,
    safe_sqrt,
)
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.joints import WILD, mask_points, point_errors, read_noise, written_as_zeros
from nrmf_jax.fitting.start import best_rotation
from nrmf_jax.fitting.weights import MARKERS, Solver
from nrmf_jax.fitting.windows import pad
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import indexable, program

SIZES = (0.3, 2.0)  # of a body beside an adult's, beyond which the units must be wrong
_SKIN = 0.006  # metres: skin slides at least this much, however exact the cameras are
_WILD_LEVELS = 3.0  # beyond these noise levels plus `WILD`, a marker soon stops counting
_ROUGH, _HIDDEN = 0.03, 0.075  # metres: the error of a good rough joint, and of one that is better left to the prior
# Metres by which joints are off because no marker is quite where its label says. The trunk's lie deepest.
_BIAS = human.per_joint(0.035, hip=0.018, knee=0.018, ankle=0.012, foot=0.012, head=0.02, elbow=0.018, wrist=0.02)
_ROUGH_NOISE = 0.02  # metres per axis at which the initialiser reads the best of them
_ALIKE = 10  # so many frames' errors are as good as one frame's when markers and bones are measured
_SIDEWAYS, _LOPSIDED = 0.003, 0.007  # metres by which a bone may turn, and differ in length from its twin
_FARTHEST_SPREADS, _FLESH = (
    3.0,
    0.03,
)  # a marker is within so many of its site's spreads, plus these metres, of the site
_HIPS, _CHEST = human.indices("hip"), human.indices("spine3")
_TRUNK = human.per_joint(0, spine1=1, spine2=1, spine3=1, neck=1, head=1, collar=1, shoulder=1) > 0
_REST = ancestry(human.PARENTS) @ human.SKELETON.offsets


class _MarkerSet(NamedTuple):
    """All that the labels say, as data: sets of one size then share a compiled program.

    Attributes:
      sites: On a body of this one's size.
      noise: That which the markers' distances show, or NaN.
      trunk: If no marker is above the pelvis, the joints at rest, from between the hips.
      columns: Of the input, for each marker; -1 for padding.
      labels: The number of the input's columns.
      directions: Along which bones may grow. To turn one would be to shift its markers.
      repeats: How many times that, and the sites' spreads, count.
    """

    sites: Sites
    moments: Moments
    noise: Float[AnyArray, ""]
    trunk: Float[AnyArray, "22 3"] | None
    columns: Int[AnyArray, " markers"]
    labels: Int[AnyArray, ""]
    directions: Float[AnyArray, "22 3"] = np.zeros((22, 3), np.float32)
    repeats: Float[AnyArray, ""] = np.float32(1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Markers(Observation):
    """Positions of labelled markers. Its unknowns are their shifts from the usual sites, in their carriers' frames.

    It goes by the labels alone. `fit_markers` first checks them against the positions, and places unknown markers.

    Attributes:
      positions: In metres with Y up, and NaN in gaps.
      labels: One for each marker, such as "LKNE" or "Anna:LKNE". Unknown ones are left out.
      noise: The standard deviation per axis, in metres. By default it is estimated.
      subject: The prefix of the labels to fit. By default the one with the most known markers.
    """

    per_frame: ClassVar = ("positions", "noise", "_counts")
    world_points: ClassVar = ("positions",)
    default_weights: ClassVar = MARKERS
    default_solver: ClassVar = Solver(rounds=2, calibrate=True)
    positions: Float[AnyArray, "frames markers 3"]
    labels: Sequence[str] = dataclasses.field(metadata={"static": True})
    noise: Float[AnyArray, ""] = None
    subject: str | None = dataclasses.field(default=None, metadata={"static": True})
    _counts: Float[AnyArray, "frames markers"] = dataclasses.field(default=None, repr=False)
    _set: _MarkerSet = dataclasses.field(default=None, repr=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", tuple(self.labels))

    def unknowns(self) -> Float[AnyArray, "markers 3"]:
        return np.zeros(self.positions.shape[1:], np.float32)

    def residuals(self, body: Posed, unknowns: Array) -> Float[Array, "frames markers 3"]:
        weights = safe_sqrt(jnp.minimum(self._counts, 1)) / self.noise[:, None]
        return (self._fitted(body, unknowns) - self.positions) * weights[..., None]

    def loss(self, squares: Float[Array, "frames markers"]) -> Float[Array, "frames markers"]:
        return geman_mcclure(squares, _WILD_LEVELS + WILD / self.noise[:, None])

    def regularisers(self, offsets: Array, unknowns: Array) -> Float[Array, " n"]:
        directions = self._set.directions
        lengths = jnp.sum(offsets * directions, -1)
        parts = (
            unknowns / self._set.sites.spreads[:, None],
            (offsets - lengths[:, None] * directions) / _SIDEWAYS,
            (lengths - lengths[human.MIRROR]) / _LOPSIDED,
        )
        return self._set.repeats**0.5 * jnp.concatenate([part.ravel() for part in parts])

    def sites(self, shifts: AnyArray) -> Sites:
        """Where the markers are on this body."""
        return self._set.sites._replace(places=self._set.sites.places + shifts)

    def validated(self, prior: Prior) -> "Markers":
        if self._set is not None:
            return self
        positions = check_markers(self.positions, self.labels)
        return named_markers(prior, positions, choose_markers(self.labels, self.subject)[1], self.noise)

    def downsampled(self, bins: Bins) -> Self:
        positions, counts = bins.average(*mask_points(self.positions, self._counts), wild=WILD)
        return replace(self.at(bins.nearest), positions=positions, _counts=counts)

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        positions, counts = mask_points(self.positions, self._counts)
        noise = jnp.fmax(jnp.where(jnp.isnan(self.noise), self._set.noise, self.noise), _SKIN)
        joints, error = krige(*self._set.moments, positions, (counts > 0) & now.present[:, None])
        seen = known = error < jnp.maximum(_HIDDEN, 1.2 * error.min())
        spread = _ROUGH_NOISE * jnp.maximum(error / _ROUGH, 1)
        if self._set.trunk is not None:
            # The initialiser cannot guess a whole upper body, so it is shown a straight back on the pelvis.
            above = _TRUNK[None] & seen[:, _HIPS].all(1, keepdims=True)
            joints = jnp.where(above[..., None], _straight_back(self._set, positions, counts, joints[:, _HIPS]), joints)
            spread = jnp.where(above, _HIDDEN, spread)
            known, seen = seen | above, seen & ~above
        if now.body is None:
            guess = Guess(joints=joints, spread=jnp.where(known, spread, jnp.inf), slack=FREE, bias=_BIAS)
        else:
            guess = guess_from_fit(now.body, known, noise[:, None], bias=_BIAS)

        bones = prior.skeleton.offsets
        directions = geometry.normalize(bones + bones[human.MIRROR] * np.array([[-1, 1, 1]], np.float32))
        repeats = jnp.maximum(now.valid.sum() / _ALIKE, 1)
        marker_set = self._set._replace(directions=directions, repeats=repeats, trunk=None)
        ready = replace(self, positions=positions, noise=noise, _counts=counts, _set=marker_set)
        return ready, replace(guess, observed=seen)

    def fit_errors(self, body: Posed, unknowns: Array) -> tuple[Array, Array]:
        positions, counts = mask_points(self.positions, self._counts)
        return point_errors(self._fitted(body, unknowns), positions, jnp.minimum(counts, 1), self.noise)

    def add_to_result(self, result: Fit, index: int) -> Fit:
        columns = self._set.columns[self._set.columns >= 0]
        shifts = indexable(_within_skin(result.unknowns[index], np.float32(self._set.sites.spreads)))
        unknowns = (*result.unknowns[:index], shifts[: len(columns)], *result.unknowns[index + 1 :])
        if result.markers is not None:
            return dataclasses.replace(result, unknowns=unknowns)
        rows = np.full(self._set.labels, -1)
        rows[columns] = np.arange(len(columns))
        placed = self.sites(shifts).on(*world_frames(result.motion), indexable(result.motion.skeleton.offsets))
        unused = np.where(rows < 0, np.float32(np.nan), np.float32(0))[None, :, None]
        return dataclasses.replace(result, unknowns=unknowns, markers=placed[:, rows] + unused)

    def _fitted(self, body: Posed, shifts: Array) -> Float[Array, "frames markers 3"]:
        return place(self.sites(_within_skin(shifts, self._set.sites.spreads)), body)


def check_markers(positions: AnyArray, labels: Sequence[str]) -> Float[AnyArray, "frames markers 3"]:
    """The positions as an array, if there is one for each label."""
    positions = numbers(positions, "markers")
    if positions.ndim != 3 or positions.shape[1:] != (len(labels), 3):
        raise InputError(
            f"the markers have shape {positions.shape}; give (frames, {len(labels)}, 3), one for each label"
        )
    return positions


def named_markers(
    prior: Prior,
    positions: Float[AnyArray, "frames labels 3"],
    names: Mapping[int, str],
    noise: AnyArray,
    *,
    others: tuple[Sequence[int], Sites] | None = None,
    room: int = 0,
) -> Markers:
    """Validated markers: the columns that have our `names`, and `others` at sites of their own, padded to `room`."""
    human.check_human(prior.skeleton, "markers")
    ours, named = tuple(names.values()), positions[:, np.array(list(names))]
    if not is_traced(named) and np.isfinite(named).all(-1).sum(1).max(initial=0) < FEWEST:
        raise InputError(f"no frame holds {FEWEST} known markers; check the labels and the gaps")
    size, scatter = measure(ours, named, default=1.0)
    if not is_traced(size) and not SIZES[0] <= size <= SIZES[1]:
        raise InputError(f"the markers are {size:.3g} times as far apart as on an adult; check their units")

    columns, sites = np.array(list(names)), marker_sites(ours)
    if others is not None:
        columns = np.concatenate([columns, others[0]])
        sites = Sites(*map(np.concatenate, zip(sites, others[1], strict=True)))
    rows, used = pad(len(columns), padded_count(max(len(columns), room)))
    sites = Sites(*(part[rows] for part in sites))
    scales = 1 + (size - 1) * (rows < len(ours))[:, None]
    trunk = None if ancestry(human.PARENTS)[sites.carriers, _CHEST].any() else size * (_REST - _REST[_HIPS].mean(0))
    marker_set = _MarkerSet(
        sites=sites._replace(places=scales * sites.places),
        moments=Moments.of(sites),
        noise=scatter,
        trunk=trunk,
        columns=np.where(used, columns[rows], -1),
        labels=positions.shape[1],
    )
    counts = broadcast(used, (len(positions), len(rows))) * ~written_as_zeros(positions)[:, columns[rows]]
    return Markers(positions[:, columns[rows]], (), read_noise(noise, len(positions)), None, counts, marker_set)


def place(sites: Sites, body: Posed) -> Float[Array, "frames sites 3"]:
    """Where the sites are in the world."""
    local = jnp.asarray(sites.local(body.offsets))[None]
    return body.joints[:, sites.carriers] + geometry.rotate(body.orientations[:, sites.carriers], local)


@program
def _within_skin(shifts: Float[Array, "markers 3"], spreads: Float[Array, " markers"]) -> Float[Array, "markers 3"]:
    """Shortened to what skin allows, so that a limb cannot miss its markers and leave no residual."""
    limits = _FARTHEST_SPREADS * spreads + _FLESH
    return shifts * (limits / jnp.maximum(geometry.safe_norm(shifts), limits))[:, None]


def _straight_back(marker_set: _MarkerSet, positions: Array, counts: Array, hips: Array) -> Float[Array, "frames 22 3"]:
    """The joints at rest, turned with the hips and the pelvis's markers."""
    sites, rest = marker_set.sites, marker_set.trunk
    assert rest is not None
    weights = jnp.pad((counts > 0) & (sites.carriers == 0)[None], ((0, 0), (0, 2)), constant_values=True)
    shares = weights[..., None] / weights.sum(1)[:, None, None]
    points, usual = jnp.concatenate([positions, hips], 1), jnp.concatenate([sites.places, rest[_HIPS]])
    centred = weights[..., None] * (points - jnp.sum(shares * points, 1, keepdims=True))
    turn = best_rotation(jnp.einsum("tma,mb->tab", centred, usual))
    return hips.mean(1, keepdims=True) + geometry.rotate(turn[:, None], rest[None])
