"""BlazePose's flips from back to front."""

import numpy as np
import pytest
from filming import camera_at, detect, points_of
from scipy.spatial.transform import Rotation
from synthetic import squats

from nrmf_jax.body import keypoints
from nrmf_jax.detect.sides import unflip

CAMERA = camera_at((0, 1.4, 4), (0, 1, 0))
LIMBS = keypoints.AT_JOINTS


def landmarks(headings):
    turns = Rotation.from_rotvec(np.outer(headings, [0, 1, 0])).as_matrix()
    points = points_of(squats()) @ turns.mT
    return np.dstack([detect(points, CAMERA), (points - points[:, LIMBS].mean(1, keepdims=True)) @ CAMERA.rotation.T])


@pytest.mark.parametrize("spell", [slice(30, 55), slice(0, 20), slice(89, 90)])
def test_a_spell_in_which_the_back_is_taken_for_the_front_is_put_right(spell):
    true = landmarks(np.linspace(2.7, 3.5, 90))
    seen = true.copy()
    seen[spell] = true[spell][:, keypoints.MIRROR] * [1, 1, 1, 1, 1, -1]
    mended = unflip(seen, fps=30)
    np.testing.assert_allclose(mended[:, LIMBS], true[:, LIMBS])
    assert not mended[spell][:, keypoints.FACE, 2].any()


def test_a_pirouette_and_a_turn_out_of_sight_are_kept():
    spinning, away = landmarks(np.arange(90) * 0.5), landmarks(np.pi * (np.arange(90) > 45))
    away[35:55] = 0
    for track in (spinning, away):
        np.testing.assert_array_equal(unflip(track, fps=30), track)
