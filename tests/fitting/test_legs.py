"""Fits to an upper body alone."""

import numpy as np
from filming import camera_at, detect, in_layout, points_of
from synthetic import joints_of, squats

import nrmf_jax
from nrmf_jax.body import human, keypoints
from nrmf_jax.io.detections import Detections

PIXELS = detect(points_of(squats(1.5)), camera_at((0.3, 1.3, 1.4), (0, 1.3, 0)), noise=1)
HIPS, KNEES, ANKLES = (human.indices(part) for part in ("hip", "knee", "ankle"))


def test_legs_beyond_the_images_edge_are_guessed_and_stand_on_the_floor(prior):
    assert (PIXELS[:, keypoints.among("knee"), 1] > 1150).all()
    seen = Detections(list(in_layout(PIXELS, "body25")[:, None]), size=(1920, 1080))
    result = nrmf_jax.fit_keypoints(prior, seen, layout="body25")
    joints = joints_of(result.motion)
    assert result.observed[:, HIPS].any() and not result.observed[:, [*KNEES, *ANKLES]].any()
    assert np.abs(joints[..., 1].min(1)).max() < 0.08 and joints[:, 0, 1].min() > 0.7


def test_somebody_who_is_said_to_sit_does_whatever_legs_the_detector_made_up(prior, tmp_path):
    np.save(tmp_path / "a.npy", in_layout(PIXELS, "body25"))
    options = {"layout": "body25", "image_size": (1920, 1080)}
    result = nrmf_jax.fit_file(prior, tmp_path / "a.npy", seated=True, **options).fit
    joints = joints_of(result.motion)
    assert np.abs(joints[:, HIPS, 1] - joints[:, KNEES, 1]).max() < 0.15 and 0.4 < joints[:, 0, 1].mean() < 0.7
    assert np.abs(joints[..., 1].min(1)).max() < 0.08 and not result.observed[:, KNEES].any()
