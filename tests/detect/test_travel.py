"""A camera's travel, from a body that slides past it."""

import dataclasses

import numpy as np
import pytest
from synthetic import planted_walk, squats

from nrmf_jax.body import keypoints
from nrmf_jax.detect.travel import find_travel, shows_feet

WALK = planted_walk(480)
TIME = np.arange(480)[:, None] / 30
CENTRES = [4, 1.4, 0] + TIME / TIME[-1] * WALK.translation[-1] * [0, 0, 1] + np.sin(TIME / 2) * [0.5, 0, 0.5]
STEPS = np.diff(CENTRES, axis=0, prepend=CENTRES[:1])


def worst_error(motion, centres, steps):
    """As a share of the way."""
    sliding = dataclasses.replace(motion, translation=motion.translation - centres)
    found = find_travel(sliding, np.ones((motion.frames, 25), bool), steps)
    return np.linalg.norm(found - (centres - centres[0]), axis=-1).max() / np.linalg.norm(centres[-1] - centres[0])


@pytest.mark.parametrize("unit", [2, 40, 8 * np.exp(0.015 * TIME)], ids=["near", "far", "drifting"])
def test_planted_feet_give_the_unit_of_the_path(unit):
    assert worst_error(WALK, CENTRES, STEPS / unit) < 0.03


def test_the_feet_bridge_a_stretch_without_background():
    assert worst_error(WALK, CENTRES, np.where((TIME > 5) & (TIME < 9), np.nan, STEPS / 8)) < 0.06


def test_somebody_who_stays_in_place_measures_a_camera_that_circles():
    angle = TIME[:90, 0] / 4
    centres = np.stack([4 * np.sin(angle), 0 * angle + 1.4, 4 * np.cos(angle)], -1)
    assert worst_error(squats(), centres, np.diff(centres, axis=0, prepend=centres[:1]) / 9) < 0.02


def test_without_feet_or_frames_the_path_is_finite():
    seen = np.tile(~keypoints.LEGS, (WALK.frames, 1))
    assert not shows_feet(seen) and shows_feet(~seen)
    assert np.isfinite(find_travel(WALK, 0 * seen > 0, STEPS)).all()
    assert not find_travel(planted_walk(2), seen[:2], STEPS[:2]).any()
