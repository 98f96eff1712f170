"""Fits to markers and to point clouds."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from nrmf_jax.arrays import AnyArray, in_float32, in_numpy, is_traced, numbers
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import Sites, choose_markers, marker_sites
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import check_fps
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.body.surface import BETAS, sample_skin
from nrmf_jax.detect.cloud_search import search_joints
from nrmf_jax.detect.marker_labels import Reading, place_markers, read_labels
from nrmf_jax.detect.sides import order_of_markers
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.floor import Floor
from nrmf_jax.fitting.noise import check_noise
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.pipeline import fit
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.body_shape import BodyShape
from nrmf_jax.fitting.sources.clouds import Clouds
from nrmf_jax.fitting.sources.markers import check_markers, named_markers
from nrmf_jax.fitting.windows import pad
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import rowwise, stack

POINTS = 192  # of each frame, drawn at random
_FEWEST = 16  # points in a frame that counts
_SEARCH_RATE = 15.0  # frames a second in which a first pose is sought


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
    body: BodyModel | Skeleton | None = None,
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Fit motion, the body's proportions and the markers' places on it to labelled markers.

    Args:
      prior: From `load_prior`.
      markers: In metres with Y up, and NaN in gaps.
      labels: One for each marker, such as "LKNE", "R.Knee.Lat" or "Anna:L_FLE". A marker with an unknown label is
        placed on the segment that it moves with, and left out if there is none or the fit is traced.
      fps: The markers' frame rate, which the result keeps.
      subject: The prefix of the labels to fit. By default the one with the most known markers.
      noise: The standard deviation per axis, in metres. By default it is estimated.
      floor: The height of a level floor, "estimate", or None. Give it if the feet are hidden.
      body: As for `fit`.
      samples: As for `fit`.
      key: As for `fit`.

    Returns:
      A `Fit` with `markers`, in NumPy unless it is traced.

    Raises:
      InputError: A shape or option is wrong, or too few known markers were seen.

    Example:
      >>> import numpy, nrmf_jax
      >>> labels = ["LASI", "RASI", "SACR", "C7", "*12"]
      >>> markers = [[[0.12, 0.95, 0.07], [-0.12, 0.95, 0.07], [0, 0.97, -0.12], [0, 1.51, -0.1], [9, 9, 9]]]
      >>> result = nrmf_jax.fit_markers(nrmf_jax.load_prior(), markers, labels, fps=30)
      >>> result.residual < 0.01, numpy.isfinite(result.markers[0, :, 0]).tolist()
      (True, [True, True, True, True, False])
    """
    positions = check_markers(markers, labels)
    check_fps(fps)
    if is_traced(positions):
        found = Reading(*choose_markers(labels, subject))
    else:
        found = read_labels(labels, positions, subject)
        positions = np.take_along_axis(positions, order_of_markers(positions, found.names, fps)[..., None], 1)
    unknown = np.array(found.unknown, int)

    def run(others: tuple[Any, Sites] | None = None) -> Fit:
        seen = named_markers(prior, positions, found.names, noise, others=others, room=len(found.names) + len(unknown))
        return in_numpy(fit(prior, seen, fps=fps, floor=floor, body=body, samples=samples, key=key))

    result = run()
    if len(unknown) and not is_traced(result):
        carriers = marker_sites(list(found.names.values())).carriers
        placed, sites = place_markers(result.motion, np.asarray(positions)[:, unknown], carriers)
        if len(placed):
            return run((unknown[placed], sites))
    return result


@in_float32
def fit_points(
    prior: Prior,
    body: BodyModel,
    clouds: Sequence[Float[ArrayLike, "_ 3"]] | Float[ArrayLike, "frames points 3"],
    *,
    fps: float = 30.0,
    sensor: Float[ArrayLike, "3"] | None = None,
    joints: Float[ArrayLike, "frames 22 3"] | None = None,
    noise: float | None = None,
    floor: Floor = "estimate",
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Fit motion and a body's shape to point clouds of one person. `observe_points` and `fit` explain the arguments.

    Returns:
      A `Fit` whose surface is `body.vertices(motion, betas=betas)`, in NumPy unless it is traced.

    Example:
      >>> import jax, nrmf_jax
      >>> prior, body = nrmf_jax.load_prior(), nrmf_jax.load_body()
      >>> motion = nrmf_jax.sample_motion(prior, jax.random.key(0), seconds=0.2).motion
      >>> nrmf_jax.fit_points(prior, body, body.vertices(motion), joints=motion.joints()).residual < 0.015
      True
    """
    human.check_human(prior.skeleton, "point clouds")
    seen = observe_points(body, clouds, fps=fps, sensor=sensor, joints=joints, noise=noise)
    return in_numpy(fit(prior, seen, fps=fps, floor=floor, samples=samples, key=key))


def observe_points(
    body: BodyModel,
    clouds: Sequence[Float[ArrayLike, "_ 3"]] | Float[ArrayLike, "frames points 3"],
    *,
    fps: float = 30.0,
    sensor: Float[ArrayLike, "3"] | None = None,
    joints: Float[ArrayLike, "frames 22 3"] | None = None,
    noise: float | None = None,
) -> Observation:
    """Point clouds of one person's skin, as an observation for `fit`. Its unknowns are the body's betas.

    Args:
      body: From `load_body`; it may not be traced. Your own model keeps its bones, and the open body's may stretch.
      clouds: Any number of points for each frame, in metres with Y up. Points with NaN are left out.
      fps: Their frame rate.
      sensor: Where the one camera stood, or None for clouds from all sides.
      joints: Rough joints to start from, NaN where unknown. Without them they are searched for, which cannot be traced
        and needs a person who is on their feet or seated.
      noise: The standard deviation of the points about the skin, in metres. By default it is estimated.

    Raises:
      InputError: A shape or option is wrong, or no frame has enough points.
    """
    check_noise(noise)
    points, counted = _draw(clouds)
    if sensor is not None and (np.shape(sensor) != (3,) or not (is_traced(sensor) or np.isfinite(sensor).all())):
        raise InputError(f"`sensor` is {sensor}; give its position as three numbers")
    if is_traced(body) or (joints is None and is_traced(points, sensor)):
        raise InputError("traced clouds need rough `joints` to start from, and a body that is not traced")
    skin, eye = sample_skin(body), None if sensor is None else numbers(sensor, "sensor")
    if joints is None:
        keys, joints = np.flatnonzero(counted.any(1)), np.full((len(points), len(human.NAMES), 3), np.nan)
        keys = keys[:: max(1, round(fps * len(keys) / len(points) / _SEARCH_RATE))]
        joints[keys] = search_joints(skin, points[keys], keys / fps, eye)
    rough = numbers(joints, "joints")
    if rough.shape != (len(points), len(human.NAMES), 3):
        raise InputError(f"the joints have shape {rough.shape}; give ({len(points)}, 22, 3)")
    if not is_traced(rough) and not np.isfinite(rough).all(-1).any():
        raise InputError("every joint to start from is missing; give at least one, or none")
    shape = None if body.name == "open" else BodyShape.of(jax.device_get(body), human.SKELETON, BETAS)
    eye = np.full(3, np.nan) if eye is None else eye
    return Clouds(points, counted, rough, eye, np.nan if noise is None else noise, skin, shape)


def _draw(clouds: Any) -> tuple[Float[AnyArray, "frames points 3"], Bool[AnyArray, "frames points"]]:
    """`POINTS` points of each frame, in a fixed random order. Those of a smaller cloud repeat and count once."""
    rng = np.random.default_rng(0)
    drawn: list[tuple] = []
    for frames in [clouds] if getattr(clouds, "ndim", 0) == 3 else (numbers(cloud, "points")[None] for cloud in clouds):
        frames = numbers(frames, "points") if frames.size else np.full((len(frames), 1, 3), np.nan)
        if frames.ndim != 3 or frames.shape[2] != 3:
            raise InputError(f"the cloud of frame {len(drawn)} has shape {frames.shape[1:]}; give (points, 3)")
        rows, valid = pad(frames.shape[1])
        drawn.append(_first_finite(frames[:, rng.permutation(frames.shape[1])[rows]], valid))
    if not drawn or not (is_traced(drawn) or any(counted.any() for _, counted in drawn)):
        raise InputError(f"no frame has {_FEWEST} points; check the clouds or the mask")
    points, counted = stack(drawn)
    return points.reshape(-1, POINTS, 3), counted.reshape(-1, POINTS)


@rowwise(2, 1, block=1)
def _first_finite(points: Float[Array, "frames many 3"], valid: Bool[Array, "frames many"]) -> tuple[Array, Array]:
    rank = jnp.cumsum(valid & jnp.isfinite(points).all(-1), 1)
    count, wanted = rank[:, -1:], jnp.arange(POINTS)[None]
    chosen = jax.vmap(jnp.searchsorted)(rank, 1 + wanted % jnp.maximum(count, 1))
    return jnp.nan_to_num(jnp.take_along_axis(points, chosen[..., None], 1)), (wanted < count) & (count >= _FEWEST)
