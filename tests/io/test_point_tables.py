"""Each table is written as its program's documentation or source code lays it out."""

import csv
import io

import numpy as np
import pytest

from nrmf_jax import InputError, Motion, write_take
from nrmf_jax.body import human, keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.layouts import LAYOUTS, from_layout
from nrmf_jax.body.marker_sets import VICON, marker_sites
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.kinds import Kind, kind_of
from nrmf_jax.detect.layouts import choose_layout
from nrmf_jax.detect.markers import read_marker_take
from nrmf_jax.detect.tables import read_keypoint_table, read_view
from nrmf_jax.errors import UnusableError
from nrmf_jax.io import limits
from nrmf_jax.io.marker_files import read_markers
from nrmf_jax.io.point_table import read_point_table

FRAMES = 6
MOTION = Motion(
    human.SKELETON, np.tile(quat.IDENTITY, (FRAMES, 22, 1)), np.linspace([0.4, 0.95, 2], [0.5, 0.95, 2.1], FRAMES), 50.0
)
MARKERS = (1000 * marker_sites(VICON).on(*world_frames(MOTION), MOTION.skeleton.offsets)[..., [2, 0, 1]]).round(2)
MARKERS[2, 5] = np.nan
KEYPOINTS = keypoints.locate(*world_frames(MOTION)).round(4)
SIDED = "{0}_eye_inner {0}_eye {0}_eye_outer"
MEDIAPIPE = [
    *f"nose {SIDED.format('left')} {SIDED.format('right')} left_ear right_ear mouth_left mouth_right".split(),
    *(
        f"{side}_{part}"
        for part in (
            "shoulder",
            "elbow",
            "wrist",
            "pinky",
            "index",
            "thumb",
            "hip",
            "knee",
            "ankle",
            "heel",
            "foot_index",
        )
        for side in ("left", "right")
    ),
]
LANDMARKS = KEYPOINTS[:, [keypoints.NAMES.index(name) if name != "-" else 0 for name in LAYOUTS["mediapipe33"]]]
WORLD = ((LANDMARKS - LANDMARKS[:, 23:25].mean(1, keepdims=True)) * [1, -1, -1]).round(4)
IMAGE = (WORLD / 2 + [0.5, 0.5, 0]).round(4)
PIXELS = (1000 * IMAGE[..., :2]).round(1)


def cells(points, *, score=None, gap=""):
    return [gap if value != value else value for point in points.tolist() for value in point + [score] * bool(score)]


def spread(names, width=3):
    return [cell for name in names for cell in (name, *[""] * (width - 1))]


def each(names, parts):
    return [pattern.format(name) for name in names for pattern in parts.split(",")]


def nexus():
    head = [["Devices"], [1000], ["", "", "Plate"], ["Frame", "Sub Frame", "Fx", "Fy", "Fz"], [1, 0, 0.5, 0.5, 9.5], []]
    head += [["Trajectories"], [50], ["", "", *spread(f"Zoë:{name}" for name in VICON)]]
    head += [["Frame", "Sub Frame", *"XYZ" * len(VICON)], ["", "", *["mm"] * 3 * len(VICON)]]
    return [*head, *([t + 101, 0, *cells(row)] for t, row in enumerate(MARKERS)), [], ["Joints"], [50]]


def motive():
    first = ["Format Version", "1.23", "Take Notes", "", "Capture Frame Rate", 100.0, "Export Frame Rate", 50.0]
    count = 3 * len(VICON)
    names = each(VICON, "Zoë:{},Zoë:{},Zoë:{}")
    head = [[*first, "Length Units", "Millimeters"], []]
    head += [["", "Type", *["Bone"] * 7, *["Bone Marker"] * count, *["Marker"] * count]]
    head += [["", "Name", *["Zoë:Hip"] * 7, *names, *names], ["", "ID", *[1] * 7, *(n // 3 for n in range(2 * count))]]
    head += [["", "", *["Rotation"] * 4, *["Position"] * (3 + 2 * count)]]
    head += [["Frame", "Time (Seconds)", *"XYZWXYZ", *"XYZ" * 2 * len(VICON)]]
    return head + [[t, t / 50, 0, 0, 0, 1, 1, 2, 3, *cells(row + 9), *cells(row)] for t, row in enumerate(MARKERS)]


def qualisys(timed=True, titled=True):
    head = [["NO_OF_FRAMES", FRAMES], ["FREQUENCY", 50], ["TIME_STAMP", "2024-01-01, 10:00:00.000", 12.5]]
    head += [["DATA_INCLUDED", "3D"], ["MARKER_NAMES", *VICON], ["TRAJECTORY_TYPES", *["Measured"] * len(VICON)]]
    head += [["Frame", "Time", *each(VICON, "{} X,{} Y,{} Z")]] * titled
    return head + [[t + 1, t / 50] * timed + cells(row, gap=0.0) for t, row in enumerate(MARKERS)]


def long_markers():
    rows = [[t / 50, name, *cells(MARKERS[t, [m]])] for m, name in enumerate(VICON) for t in range(FRAMES)]
    return [["time", "marker", "x (mm)", "y (mm)", "z (mm)"], *rows]


def mediapipe_named(points=WORLD):
    head = ["frame", "timestamp_ms", *each(map(str.upper, MEDIAPIPE), "{}_x,{}_y,{}_z,{}_visibility")]
    return [head, *([t, 20 * t, *cells(row, score=0.9)] for t, row in enumerate(points))]


def mediapipe_numbered():
    return [["class", *each(range(1, 34), "x{},y{},z{},v{}")], *(["squat", *cells(row, score=0.9)] for row in IMAGE)]


def mediapipe_long():
    rows = [[t, n, *cells(IMAGE[t, [n]], score=0.9), *WORLD[t, n].tolist()] for t in range(FRAMES) for n in range(33)]
    return [["frame", "landmark_id", "x", "y", "z", "visibility", "world_x", "world_y", "world_z"], *rows]


def mediapipe_with_extras():
    head = [*each([f"PoseLandmark.{name.upper()}" for name in MEDIAPIPE], "{}_x,{}_y,{}_z"), "knee_angle_right"]
    return [["fx", "fy", "cx", "cy"], [900, 900, 640, 360], head, *([*cells(row), 170.5] for row in WORLD)]


def mediapipe_few():
    kept = [11, 12, 23, 24, 25, 26, 27, 28]
    return [each([MEDIAPIPE[n] for n in kept], "{}.x,{}.y,{}.z"), *(cells(row[kept]) for row in IMAGE)]


def freemocap_body():
    return [each(MEDIAPIPE, "body_{}_x,body_{}_y,body_{}_z"), *map(cells, LANDMARKS)]


def freemocap_by_frame():
    rows = [["frame", "timestamp", "timestamp_by_camera", "model", "keypoint", "x", "y", "z", "reprojection_error"]]
    for t, row in enumerate(LANDMARKS.tolist()):
        start = [t, 5_000_000_000_000 + 20_000_000 * t, "{'0': 1.5, '1': 2.5}"]
        rows += [[*start, "mediapipe_hand", "right_wrist", 1.5, 2.5, 3.5, ""]]
        rows += [[*start, "mediapipe_body", name, *point, ""] for name, point in zip(MEDIAPIPE, row, strict=True)]
    return rows


def freemocap_by_trajectory():
    names = [*(f"body_{name}" for name in MEDIAPIPE), "right_hand_wrist", "left_hand_thumb_tip", "face_0000"]
    rows = [["", "{}", *cells(row), *cells(row[:3])] for row in LANDMARKS]
    return [["timestamp", "timestamp_by_camera", *each(names, "{}_x,{}_y,{}_z")], *rows]


def caliscope_labelled():
    order = np.argsort(MEDIAPIPE)
    head = ["sync_index", *each(sorted(MEDIAPIPE), "{}_x,{}_y,{}_z")]
    return [head, *([t + 7, *cells(row[order])] for t, row in enumerate(LANDMARKS))]


def caliscope_long():
    rows = [[t, n, *LANDMARKS[t, n % 100].tolist()] for t in range(FRAMES) for n in (*range(11, 33), 100, 520)]
    return [["", "sync_index", "point_id", "x_coord", "y_coord", "z_coord"], *([n, *row] for n, row in enumerate(rows))]


def deeplabcut(people=()):
    names, count = MEDIAPIPE[11:17] + MEDIAPIPE[23:29], max(len(people), 1)
    points = np.concatenate([PIXELS[:, [MEDIAPIPE.index(name) for name in names]] + 700 * n for n in range(count)], 1)
    head = [["scorer", *["DLC_resnet50"] * 36 * count]]
    head += [["individuals", *np.repeat(people, 36)]] * bool(people)
    head += [["bodyparts", *each(names, "{},{},{}") * count], ["coords", *["x", "y", "likelihood"] * 12 * count]]
    return head + [[t, *cells(row, score=0.9)] for t, row in enumerate(points)]


def deeplabcut_sorted():
    order = [0, *(start + shift for start in range(1, 37, 3) for shift in (2, 0, 1))]
    return [[row[column] for column in order] for row in deeplabcut()]


def spaced_names():
    head = each([name.replace("_", " ").title() for name in MEDIAPIPE], "{} X,{} Y")
    rows = [[f"00:00:01.{20 * t:03}", *cells(row)] for t, row in enumerate(PIXELS)]
    return [["Time", *head], ["-"] * 67, ["# a comment"], *rows]


def saved(folder, rows, separator=",", decimal=".", encoding="utf-8", title=False, **dialect):
    text = io.StringIO()
    rows = [[str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row] for row in rows]
    csv.writer(text, delimiter=separator, **dialect).writerows([["Session 3, exported today"], []] * title + rows)
    (path := folder / "table.csv").write_bytes(text.getvalue().encode(encoding))
    return path


DIALECTS = [
    {},
    {"separator": "\t", "encoding": "utf-16", "lineterminator": "\n"},
    {"separator": ";", "decimal": ",", "encoding": "utf-8-sig", "title": True},
    {"decimal": ",", "encoding": "cp1252", "quoting": csv.QUOTE_ALL},
]


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    "table", [nexus, motive, qualisys, lambda: qualisys(True, False), lambda: qualisys(False, False), long_markers]
)
def test_tables_of_markers(tmp_path, table, dialect):
    path = saved(tmp_path, table(), **dialect)
    file = read_markers(path)
    assert kind_of(path) is Kind.MARKERS and (file.fps, file.units) == (50, "mm")
    assert tuple(label.rpartition(":")[2] for label in file.labels) == VICON
    np.testing.assert_array_equal(file.positions, MARKERS)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    ("table", "kind", "layout", "truth", "fps"),
    [
        (mediapipe_named, Kind.POINTS, "mediapipe33", WORLD, 50),
        (lambda: mediapipe_named(IMAGE), Kind.PIXELS, "mediapipe33", IMAGE, 50),
        (mediapipe_numbered, Kind.PIXELS, "mediapipe33", IMAGE, None),
        (mediapipe_long, Kind.POINTS, "mediapipe33", WORLD, None),
        (mediapipe_with_extras, Kind.POINTS, "mediapipe33", WORLD, None),
        (mediapipe_few, Kind.PIXELS, "mediapipe33", IMAGE, None),
        (freemocap_body, Kind.POINTS, "mediapipe33", LANDMARKS, None),
        (freemocap_by_frame, Kind.POINTS, "mediapipe33", LANDMARKS, 50),
        (freemocap_by_trajectory, Kind.POINTS, "mediapipe33", LANDMARKS, None),
        (caliscope_labelled, Kind.POINTS, "mediapipe33", LANDMARKS, None),
        (caliscope_long, Kind.POINTS, "mediapipe33", LANDMARKS, None),
        (deeplabcut, Kind.PIXELS, "halpe26", PIXELS, None),
        (deeplabcut_sorted, Kind.PIXELS, "halpe26", PIXELS, None),
        (spaced_names, Kind.PIXELS, "mediapipe33", PIXELS, 50),
    ],
)
def test_tables_of_keypoints(tmp_path, table, kind, layout, truth, fps, dialect):
    path = saved(tmp_path, table(), **dialect)
    found = read_keypoint_table(path)
    assert (kind_of(path), choose_layout(found.points[:, 0], None), found.table.fps) == (kind, layout, fps)
    ours = from_layout(found.points[:, 0], layout, wanted=tuple(MEDIAPIPE))
    seen = ours[0, :, -1] > 0
    assert seen[[11, 12, 23, 24, 25, 26, 27, 28]].all()
    np.testing.assert_allclose(ours[:, seen, :-1], truth[:, seen], atol=1e-4)


def test_several_people_and_frames_without_anybody(tmp_path):
    rows = deeplabcut(["ann", "bo"])
    rows[5][1:37] = [""] * 36
    del rows[7]
    found = read_view(saved(tmp_path, rows))
    assert [len(people) for people in found.people] == [2, 1, 2, 0, 2, 2]
    np.testing.assert_allclose(found.people[1][0, LAYOUTS["halpe26"].index("left_knee")], [*PIXELS[1, 25] + 700, 0.9])

    rows = freemocap_body()
    rows[2] = [""] * 99
    assert read_point_table(saved(tmp_path, rows)).scores.any(1).tolist() == [True, False, True, True, True, True]


def test_scores_stay_with_their_points_in_sorted_columns(tmp_path):
    scores = read_point_table(saved(tmp_path, changed(deeplabcut_sorted(), 3, 4, 0.25))).scores
    assert scores[0].tolist() == [0.9, 0.25, *[0.9] * 10]


def test_every_other_frame_keeps_the_rate_of_the_video(tmp_path):
    rows = mediapipe_named()
    assert read_point_table(saved(tmp_path, rows[:1] + rows[1::2])).fps == 25
    untimed = read_point_table(saved(tmp_path, [[row[0], *row[2:]] for row in rows[:1] + rows[1::2]]))
    assert untimed.fps is None and untimed.scores.any(1).tolist() == [True, False, True, False, True]


def test_names_that_say_no_side_need_a_layout(tmp_path):
    names = ["hip", "knee", "ankle", "shoulder"]
    path = saved(tmp_path, [each(names, "{}_x,{}_y"), cells(PIXELS[0, [23, 25, 27, 11]])])
    with pytest.raises(InputError, match=r"'hip' and 'shoulder' name no side.*`layout`"):
        kind_of(path)
    layout = ",".join(f"left_{name}" for name in names)
    assert kind_of(path, layout=layout) is Kind.PIXELS
    np.testing.assert_array_equal(read_keypoint_table(path, layout).points[0, 0, 1], [*PIXELS[0, 25], 1])


def changed(rows, row, column, value):
    rows[row][column] = value
    return rows


WIDE = ["frame", *each(MEDIAPIPE[23:27], "{}_x,{}_y")]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (changed(mediapipe_named(), 2, 3, "high"), "line 3, column 'NOSE_y': 'high' is not"),
        (changed(mediapipe_named(), 2, 3, "1,234.5"), "line 3, column 'NOSE_y': '1,234.5' has a comma"),
        (changed(nexus(), 12, 3, "1e999"), "column 'Zoë:C7 Y'"),
        ([WIDE, [0, "1,234", *[640] * 7]], "column 'left_hip_x': '1,234' may have decimals or thousands"),
        (changed(mediapipe_named(), 3, 0, 1), "line 4: column 'frame' repeats"),
        (changed(mediapipe_named(), 3, 0, 1.5), "column 'frame': '1.5' is no frame number"),
        (changed(mediapipe_named(), 0, 6, "NOSE_x"), "column 'NOSE_x' comes twice"),
        (changed(mediapipe_named(), 0, 4, "depth"), "column 'NOSE_x' has no Z"),
        ([*mediapipe_named(), [6, 120, 0.5]], "ends before column 'NOSE_y'"),
        ([WIDE, [0, *[1, 5] * 8]], "17 values under 9 titles"),
        (changed(freemocap_body(), 2, 0, "#DIV/0!"), "line 3, column 'body_nose_x'"),
        (changed(long_markers(), 2, 0, "soon"), "line 3, column 'time': is no time"),
        ([WIDE], "no rows"),
        ([WIDE, [0, *[2.5] * 8], [1, *[2.5] * 8], [10**9, *[2.5] * 8]], "over the limit"),
        ([["sync_index", "port", "point_id", "img_loc_x", "img_loc_y"], [0, 1, 0, 5, 5], [0, 2, 0, 5, 5]], "'port'"),
        ([["frame", "what", "x", "y"], [0, "nose", 1, 2]], "column 'x' holds coordinates.*'keypoint'"),
        ([cells(row) for row in WORLD], "add a header"),
        ([["x"] * (limits.COLUMNS + 1)], "over the limit"),
    ],
)
def test_what_is_ambiguous_is_named_with_its_fix(tmp_path, rows, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read_point_table(saved(tmp_path, rows))


def test_a_long_table_is_limited_by_the_grid_that_it_would_fill(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "JOINT_FRAMES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        read_point_table(saved(tmp_path, [["frame", "point", "x", "y"], *([n, n, 1, 2] for n in range(40))]))


def test_our_own_tables_are_not_points(tmp_path):
    write_take(tmp_path / "angles.csv", MOTION)
    with pytest.raises(UnusableError, match="joint angles"):
        kind_of(tmp_path / "angles.csv")
    with pytest.raises(UnusableError):
        kind_of(saved(tmp_path, [["input", "output", "status", "message"], ["a_x", "a_y", "ok", "nose_x,nose_y"]]))


def test_a_real_export_of_nexus(real_data):
    take = read_marker_take(real_data("users2") / "nexus_markers.csv")
    assert (take.fps, take.unit, take.up, len(take.positions)) == (100, 0.001, "z", 200)
