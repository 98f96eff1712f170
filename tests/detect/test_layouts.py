"""Each program's order of points, written out here from its own documentation."""

import json

import numpy as np
import pytest
from filming import camera_at, points_of
from synthetic import joints_of, walk

from nrmf_jax import InputError
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.layouts import from_layout
from nrmf_jax.cli import main
from nrmf_jax.detect.layouts import choose_layout, holds_pixels
from nrmf_jax.detect.points import read_points
from nrmf_jax.detect.video import read_footage

WALK = walk(40)
# The 22 joints, then the 25 keypoints.
BODY = np.concatenate([joints_of(WALK), points_of(WALK)], 1)
NOSE, TOP, NECK, EYES, EARS, BIG, SMALL, HEELS = 22, 23, 24, (25, 26), (27, 28), (41, 42), (43, 44), (45, 46)
COCO = [NOSE, *EYES, *EARS, 16, 17, 18, 19, 20, 21, 1, 2, 4, 5, 7, 8]
FEET = [BIG[0], SMALL[0], HEELS[0], BIG[1], SMALL[1], HEELS[1]]
MEDIAPIPE = [NOSE, *[EYES[0]] * 3, *[EYES[1]] * 3, *EARS, NOSE, NOSE, 16, 17, 18, 19, *[20, 21] * 4]
MEDIAPIPE += [1, 2, 4, 5, 7, 8, *HEELS, *BIG]
ORDERS = {
    "coco17": COCO,
    "h36m17": [0, 2, 5, 8, 1, 4, 7, 6, 12, 15, TOP, 16, 18, 20, 17, 19, 21],
    "openpose18": [NOSE, 12, 17, 19, 21, 16, 18, 20, 2, 5, 8, 1, 4, 7, *EYES[::-1], *EARS[::-1]],
    "body25": [NOSE, 12, 17, 19, 21, 16, 18, 20, 0, 2, 5, 8, 1, 4, 7, *EYES[::-1], *EARS[::-1], *FEET],
    "body25b": [*COCO, NECK, TOP, *FEET],
    "kinect25": [0, 6, 12, 15, 16, 18, 20, 20, 17, 19, 21, 21, 1, 4, 7, 10, 2, 5, 8, 11, 9, 20, 20, 21, 21],
    "halpe26": [*COCO, TOP, NECK, 0, *BIG, *SMALL, *HEELS],
    "mediapipe33": MEDIAPIPE,
    "wholebody133": [*COCO, *FEET, *[NOSE] * 68, *[20] * 21, *[21] * 21],
    "holistic543": [*MEDIAPIPE, *[21] * 21, *[20] * 21, *[NOSE] * 468],
    "smpl24": [*range(22), 20, 21],
    "smpl45": [*range(22), *[20] * 23],
    "smplx127": [*range(22), *[15] * 105],
}
CAMERAS = [camera_at([4, 2.2, 4]), camera_at([6, 1, 1.5]), camera_at([0, 1.5, -4])]


def scored(points):
    return np.concatenate([points, np.ones((*points.shape[:-1], 1))], -1)


def read(points, **given):
    return read_points(scored(points), **{"layout": None, "units": None, "up": None} | given)


@pytest.mark.parametrize("layout", ORDERS)
def test_the_order_is_found_from_the_geometry_in_space_and_from_any_side(layout):
    listed = BODY[:, ORDERS[layout]] + np.random.default_rng(0).normal(0, 0.01, (40, len(ORDERS[layout]), 3))
    for points in (listed, listed[:1], *(camera.project(listed) for camera in CAMERAS)):
        assert choose_layout(scored(points), None) == layout
    ours = from_layout(scored(BODY[:, ORDERS[layout]]), layout)
    seen = ours[0, :, 3] > 0
    assert seen[keypoints.AT_JOINTS].all()
    assert np.abs(ours[..., :3] - BODY[:, 22:])[:, seen].max() < 0.05


def test_a_user_names_any_other_order():
    order = [7, 3, 20, 0, 4, 1]
    names = ",".join("-" if joint == 3 else human.NAMES[joint] for joint in order)
    found = read(BODY[:, order], layout=names).points
    np.testing.assert_allclose(found[:, [7, 20, 0], :3], BODY[:, [7, 20, 0]])
    assert not found[:, 3].any()
    for layout, cause in {"a,b,c,d,e,f": "names '", "-,-,-,-,head,head": "twice", "coco": "unknown"}.items():
        with pytest.raises(InputError, match=cause):
            read(BODY[:, order], layout=layout)


@pytest.mark.parametrize(
    ("axes", "scale", "said"),
    [
        ([[-1, 0, 0], [0, -1, 0], [0, 0, 1]], 1, ", -Y up"),
        ([[1, 0, 0], [0, 0, 1], [0, -1, 0]], 1000, ", in units of mm, Z up"),
        (np.eye(3), 1, ""),
    ],
)
def test_axes_and_units_are_corrected_and_reported(axes, scale, said):
    found = read(scale * BODY[:, ORDERS["h36m17"]] @ axes)
    assert found.found == said
    np.testing.assert_allclose(found.points[:, keypoints.LIMB_JOINTS, :3], BODY[:, keypoints.LIMB_JOINTS], atol=1e-5)


@pytest.mark.parametrize("layout", ["h36m17", "coco17", "kinect25", "body25"])
def test_a_mirror_is_refused(layout):
    with pytest.raises(InputError, match="mirrored"):
        read(BODY[:, ORDERS[layout]] * [-1, 1, 1])


def test_mediapipes_three_kinds_of_landmark_are_told_apart():
    camera, listed = CAMERAS[0], BODY[:, MEDIAPIPE]
    world = (listed - listed[:, 23:25].mean(1, keepdims=True)) @ camera.rotation.T
    pixels = camera.project(listed)
    normalised = np.dstack([pixels / [1920, 1080], world[..., 2] / 4])
    assert not holds_pixels(world) and not holds_pixels(scored(world)) and not holds_pixels(1000 * listed)
    assert read(world).blazepose and read(world).up == "-y" and not read(listed).blazepose
    for array in (normalised, scored(normalised), scored(pixels), scored(pixels / [1920, 1080])):
        assert holds_pixels(array)
        footage = read_footage([array], None, layout=None, fps=None, person=0, size=(1920, 1080))
        np.testing.assert_allclose(footage.pixels[0][:, keypoints.among("wrist")], scored(pixels[:, 15:17]))
    with pytest.raises(InputError, match="image_size"):
        read_footage([normalised], None, layout=None, fps=None, person=0)
    both = read_footage([np.dstack([scored(pixels), world])], None, layout=None, fps=None, person=0)
    np.testing.assert_allclose(both.landmarks[0][:, keypoints.among("heel")], world[:, 29:31])


@pytest.mark.slow
def test_mmposes_3d_results_are_unmirrored_and_one_person_is_followed_whatever_their_order(tmp_path, capsys):
    x, y, z = np.moveaxis(BODY[:, ORDERS["h36m17"]] - BODY[:, :1], -1, 0)
    written = np.stack([-x, -z, y - y.min(1, keepdims=True)], -1)  # (-x, z, -y) of a camera that sees (x, -y, -z)
    people = [[body, 0.7 * written[0]][:: 1 if frame % 3 < 2 else -1] for frame, body in enumerate(written)]
    frames = [
        {"frame_id": frame, "instances": [{"keypoints": each.tolist(), "keypoint_scores": [1] * 17} for each in pair]}
        for frame, pair in enumerate(people)
    ]
    (tmp_path / "results.json").write_text(json.dumps({"meta_info": {"dataset_name": "h36m"}, "instance_info": frames}))
    assert main(["fit", f"{tmp_path}/results.json", "-o", f"{tmp_path}/out.npz"]) == 0
    assert "X was negated" in capsys.readouterr().out
    joints = np.load(tmp_path / "out.npz")["joints"][:, ORDERS["h36m17"][:7]]
    assert np.linalg.norm(joints - written[:, :7] * [-1, 1, 1], axis=-1).mean() < 0.01
