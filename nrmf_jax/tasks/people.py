"""Several people in one world, on one floor."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from nrmf_jax.body.camera import Camera
from nrmf_jax.detect.shots import is_unposed
from nrmf_jax.detect.video import Footage
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.result import Fit
from nrmf_jax.prior.model import Prior
from nrmf_jax.tasks.video import fit_footage

_UP = np.array([0.0, 1, 0])


def fit_people(prior: Prior, people: Mapping[int, Footage], **options: Any) -> dict[int, Fit]:
    """Fit the people of one take, of whom the first sets the floor and the scale. `options` are `fit_footage`'s.

    One camera cannot tell a person's size from their distance, but a floor can: each is as large as standing on it
    requires. Someone who would then have no human size, such as a spectator on a balcony, gets the usual one.
    """
    (leader, footage), *others = people.items()
    if others and options.get("estimates") is not None:
        raise InputError("`estimates` are of one person; choose that one with `person`")
    fits: dict[int, Fit] = {leader: fit_footage(prior, footage, **options)}
    if not others:
        return fits

    floor = float(fits[leader].floor)
    shared: dict[str, Any] = options | {
        "height": None,
        "up": fits[leader].up,
        "floor": floor if np.isfinite(floor) else None,
    }
    cameras = fits[leader].cameras if footage.self_calibrated else footage.cameras
    others = [(number, each._replace(self_calibrated=False)) for number, each in others]
    floorless: dict[str, Any] = shared | {"floor": None}
    if len(cameras) == 1 and is_unposed(cameras[0]):
        first_look: dict[str, Any] = options | {"height": None, "samples": 0}
        alone = [fit_footage(prior, each, **first_look) for _, each in others]
        cameras = (_levelled_by_all([fits[leader], *alone]),)
        sized: dict[str, Any] = shared | {"height": options.get("height")}
        fits[leader] = fit_footage(prior, footage._replace(cameras=cameras), **sized)
    for number, each in others:
        with contextlib.suppress(InputError):
            fits[number] = fit_footage(prior, each._replace(cameras=cameras), **shared)
        if number not in fits:
            fits[number] = fit_footage(prior, each._replace(cameras=cameras), **floorless)
    return fits


def _levelled_by_all(fits: Sequence[Fit]) -> Camera:
    """The first fit's camera, tilted to the mean of everybody's vertical. It stays as high above the first's feet."""
    axes = np.stack([fit.cameras[0].extrinsics(fit.motion.frames)[0] for fit in fits])
    weights = np.array([_area(fit) for fit in fits])
    vertical = (weights @ axes[:, :, 1]) @ axes[0, :, :3]
    tilt = Rotation.align_vectors(_UP, vertical)[0].as_matrix()

    centre = -axes[0, :, 3] @ axes[0, :, :3]
    feet = np.mean(fits[0].motion.translation, 0)
    feet[1] = np.nan_to_num(fits[0].floor)
    shift = feet - tilt @ feet
    shift[::2] = (centre - tilt @ centre)[::2]
    return fits[0].cameras[0].in_world(tilt, shift)


def _area(fit: Fit) -> float:
    """How much of a person was seen: the variance of their pixels, summed over the frames."""
    pixels, weights = np.split(np.asarray(fit.keypoints[0]), [2], -1)
    middle = np.sum(weights * pixels, 1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-9)
    return float(np.sum(weights * (pixels - middle) ** 2))
