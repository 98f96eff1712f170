import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import bvh_text, degrees_between, make_rig, shaken, world_positions
from scipy.spatial.transform import Rotation

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.bvh import read_bvh
from nrmf_jax.io.bvh_writer import write_bvh
from nrmf_jax.rigs.rig import Animation
from nrmf_jax.tasks.takes import read_take, write_take

RIG = make_rig("mixamo", frames=4)[0]
TEXT = bvh_text(RIG)
FRAMES_LINE = TEXT.splitlines().index("Frames: 4") + 1
quick = settings(max_examples=150, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("bvh") / "take.bvh"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def test_positions_match_scipys(save):
    rig = read_bvh(save(TEXT)).animation
    assert (rig.names, rig.parents, rig.fps) == (RIG.names, RIG.parents, 30)
    np.testing.assert_allclose(world_positions(rig), world_positions(RIG), atol=1e-5)


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "UTF-32 without a mark": TEXT.encode("utf-32-le"),
    "big-endian UTF-32 without a mark": TEXT.encode("utf-32-be"),
    "UTF-16 that begins in Japanese": ("#歩く\n" + TEXT).encode("utf-16-le"),
    "decimal commas": TEXT.replace(".", ","),
    "commas between values": re.sub(r"(?<=\d) (?=-?\d)", ", ", TEXT),
    "semicolons and decimal commas": re.sub(r"(?m)^-?\d.*", lambda row: row[0].replace(" ", ";"), TEXT).replace(
        ".", ","
    ),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(" ", "\t"),
    "upper case": TEXT.upper(),
    "lower case": TEXT.lower(),
    "blank lines": "\n" + TEXT.replace("\n", " \n\n"),
    "braces on the same line": TEXT.replace("\n{\n", " { ").replace("\n}", "}"),
    "scientific notation": re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]):.9E}", TEXT),
    "spaces and accents": TEXT.replace("JOINT Left", "JOINT Zoé Left "),
    "legacy code page": TEXT.replace("JOINT ", "JOINT Zoé:").encode("cp1252"),
    "Shift JIS, with a brace for a byte": TEXT.replace("JOINT ", "JOINT ボーン:").encode("cp932"),
    "comments": "# exported\n" + TEXT.replace("MOTION", "// body\nMOTION") + "# end",
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_read_alike(save, form):
    expected, motion = read_take(save(TEXT)).motion, read_take(save(SAVED[form])).motion
    np.testing.assert_array_equal(motion.rotations, expected.rotations)
    np.testing.assert_array_equal(motion.translation, expected.translation)
    assert motion.fps == 30


def test_names_in_a_legacy_code_page_keep_their_bytes(save, tmp_path):
    take = read_take(save(SAVED["legacy code page"]))
    write_take(tmp_path / "out.bvh", take.motion, like=take)
    assert "JOINT Zoé:Head".encode("cp1252") in (tmp_path / "out.bvh").read_bytes()


@pytest.mark.parametrize(
    ("written", "fps"),
    [
        *[(".0083333", 120), ("0.0083", 120), ("0.0042", 240), ("0.0041", 240), ("0.017", 60), ("0.0166", 60)],
        *[
            ("0.0056", 180),
            ("0.033367", 29.97),
            ("0.01668", 59.94),
            ("0.04", 25),
            ("0.008", 125),
            ("0.0042017", 238),
            ("0.0143", 70),
        ],
    ],
)
def test_rounded_frame_times_give_the_rate_that_was_meant(save, written, fps):
    file = read_bvh(save(TEXT.replace("Time: 0.033333", f"Time: {written}")))
    assert file.animation.fps == pytest.approx(fps, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("", 1, "the file ends"),
        (TEXT[: TEXT.index("CHANNELS") + 11], 5, "the file ends"),
        (TEXT.replace("Frames: 4", "Frames: 9"), FRAMES_LINE, "Frames is 9, but 4 rows"),
        (TEXT.replace("Frames: 4", "Frames: 3"), FRAMES_LINE + 5, "more rows than the 3"),
        (TEXT.replace("Frames: 4", "Frames: 1000000000"), FRAMES_LINE, "over the limit"),
        (TEXT.replace("Frames: 4", "Frames: 0"), FRAMES_LINE, "at least one"),
        (TEXT.replace("Time: 0.033333", "Time: 0"), FRAMES_LINE + 1, "Frame Time is 0"),
        (TEXT[:-40], FRAMES_LINE + 5, "cut short"),
        (TEXT.rstrip() + ",5", FRAMES_LINE + 5, "values in a row"),
        (TEXT.rstrip().rpartition(" ")[0] + " inf", FRAMES_LINE + 5, "'inf' is not a usable"),
        (TEXT.replace("Zrotation", "Wrotation"), 5, "expected Xposition"),
        (TEXT.replace("Zrotation", "Xrotation"), 5, "listed twice"),
        ("HIERARCHY\nROOT a { OFFSET 0 0 0\n" + "JOINT b { OFFSET 0 0 0\n" * 9999, limits.DEPTH + 2, "limit"),
        ("HIERARCHY\nROOT a { OFFSET 0 0 0\n" + "JOINT b { OFFSET 0 0 0 }\n" * 9999, limits.JOINTS + 2, "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_errors_name_the_line_and_the_cause(save, content, line, cause):
    with pytest.raises(InputError, match=f"take.bvh, line {line}: .*{cause}"):
        read_bvh(save(content))


def test_binary_and_oversized_files_are_refused(save, monkeypatch):
    with pytest.raises(InputError, match="not a text file"):
        read_bvh(save(bytes(range(256))))
    monkeypatch.setattr(limits, "TEXT_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_bvh(save(TEXT))


@pytest.mark.parametrize("cell", ["nan", "NaN", "-nan(ind)", "1.#QNAN0"])
def test_nan_cells_are_missing_data_and_stay_so(save, tmp_path, cell):
    take = read_take(save(TEXT.rstrip().rpartition(" ")[0] + f" {cell}"))
    assert np.argwhere(np.isnan(take.motion.rotations).any(-1)).tolist() == [[3, 11]]
    write_take(tmp_path / "out.bvh", take.motion, like=take)
    np.testing.assert_array_equal(read_bvh(tmp_path / "out.bvh").values, read_bvh(take.path).values)


@pytest.mark.slow
@quick
@given(st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(save, data):
    words = re.split(r"(\s+)", TEXT)
    junk = st.sampled_from(["", "{", "}", "0", "-1", "1e999", "nan", "1e9", "JOINT", "ROOT", "Head", "LeftHand", "\n"])
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk | st.text(max_size=3))
    with contextlib.suppress(InputError):
        motion = read_take(save("".join(words))).motion
        assert np.isfinite(motion.skeleton.offsets).all() and not np.isinf(motion.rotations).any()


@quick
@given(st.integers(0, 2**32 - 1), st.integers(1, 8), st.integers(1, 5))
def test_any_tree_survives_writing_and_reading(save, seed, joints, frames):
    rng = np.random.default_rng(seed)
    parents = (-1, *(int(rng.integers(joint)) for joint in range(1, joints)))
    rotations = Rotation.from_quat(rng.normal(size=(frames, joints, 4))).as_quat()
    positions = {joint: rng.normal(size=(frames, 3)) for joint in range(joints) if rng.random() < 0.4}
    names = tuple(f"joint {joint}" for joint in range(joints))
    rig = Animation(names, parents, rng.normal(size=(joints, 3)), {}, rotations, positions, 50.0)
    path = save("")
    write_bvh(path, rig)
    again = read_bvh(path).animation
    order = [again.names.index(name) for name in names]
    np.testing.assert_allclose(world_positions(again)[:, order], world_positions(rig), atol=1e-5)


def test_changed_rotations_go_into_the_files_own_channels(save, tmp_path):
    file, changed = read_bvh(save(TEXT)), shaken(RIG)
    write_bvh(tmp_path / "out.bvh", changed, like=file)
    again = read_bvh(tmp_path / "out.bvh")
    assert again.channels == file.channels and again.frame_time == file.frame_time
    assert degrees_between(again.animation.rotations, changed.rotations).max() < 1e-4


def test_a_spin_is_written_as_a_curve_without_jumps(tmp_path):
    spin = Rotation.from_rotvec(np.outer(np.arange(1, 720, 10), [1, 0, 0]), degrees=True).as_quat(scalar_first=True)
    write_bvh(tmp_path / "out.bvh", Animation(("a",), (-1,), np.zeros((1, 3)), {}, spin[:, None], {}, 30.0))
    assert np.abs(np.diff(read_bvh(tmp_path / "out.bvh").values, axis=0)).max() < 10.001


def test_an_independent_reader_sees_the_same_joints_after_a_round_trip(save, tmp_path):
    pybvh = pytest.importorskip("pybvh")
    take = read_take(save(bvh_text(shaken(RIG))))
    write_take(tmp_path / "out.bvh", take.motion, like=take)
    before, after = (pybvh.read_bvh_file(path).joint_positions() for path in (take.path, tmp_path / "out.bvh"))
    np.testing.assert_allclose(after, before, atol=1e-6)
    np.testing.assert_allclose(after, world_positions(shaken(RIG)), atol=1e-5)
