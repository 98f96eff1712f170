import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import world_positions

from nrmf_jax.errors import InputError
from nrmf_jax.io.acclaim import read_amc

ASF = """# An arm.
:units
  length 0.45
  angle deg
:root
  order TX TY TZ RX RY RZ
  axis XYZ
  position 0 0 0
  orientation 0 0 0
:bonedata
  begin
    name lower
    direction 1 0 0
    length 1
    axis 0 0 0 XYZ
  end
  begin
    name upper
    direction 1 0 0
    length 2
    axis 0 0 90 XYZ
    dof rx
    limits (-90.0, 90.0)
  end
:hierarchy
  begin
    root upper
    upper lower
  end
"""
AMC = ":FULLY-SPECIFIED\n:DEGREES\n7\nroot 1 2 3 0 0 0\nupper 90\n8\nroot 0 0 0 90 0 90\nupper 90\n"
# The bone's own X is the world's Y, about which it swings from X to -Z. The root then turns about X, then Z.
ELBOW = [[1, 2, 1], [-2, 0, 0]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("acclaim")

    def read(asf=ASF, amc=AMC, encoding="utf-8"):
        (folder / "07.asf").write_bytes(asf.encode(encoding))
        (folder / "07_01.amc").write_bytes(amc.encode(encoding))
        return read_amc(folder / "07_01.amc")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", [str, str.upper, lambda text: text.replace("\n", "\r\n\r\n").replace(" ", "\t")])
def test_bones_turn_about_their_own_axes_in_the_listed_order(read, form, encoding):
    np.testing.assert_allclose(world_positions(read(form(ASF), form(AMC), encoding))[:, 2], ELBOW, atol=1e-12)


def test_radians_are_understood(read):
    rig = read(amc=AMC.replace("DEGREES", "RADIANS").replace("90", str(np.pi / 2)))
    np.testing.assert_allclose(world_positions(rig)[:, 2], ELBOW, atol=1e-12)


def test_the_rate_is_120_unless_it_is_stated(read):
    assert (read().fps, read(amc=":SAMPLES-PER-SECOND 59.94\n" + AMC).fps) == (120, 59.94)


@pytest.mark.parametrize(
    "form",
    [
        lambda text: re.sub(r"(\d+) (\d+) (\d+)", r"(\1, \2, \3)", text),
        lambda text: re.sub(r"(?<=\w) (?=\w)", ",", text),
        lambda text: re.sub(r"(?<= )(\d+)(?=\s)", r"\1,00", text),
        lambda text: text.replace("\n", " # a note, (1)\n"),
    ],
    ids=["parentheses", "commas", "decimal commas", "comments"],
)
def test_punctuation_does_not_change_the_motion(read, form):
    np.testing.assert_allclose(world_positions(read(form(ASF), form(AMC)))[:, 2], ELBOW, atol=1e-12)


@pytest.mark.parametrize("stretches", [(2, 2.5), (0, 0.5)], ids=["lengths", "changes"])
def test_a_bone_that_stretches_carries_its_children(read, stretches):
    rig = read(ASF.replace("dof rx", "dof rx l"), AMC.replace("upper 90", "upper 90 {}").format(*stretches))
    np.testing.assert_allclose(world_positions(rig)[:, 2], [ELBOW[0], [-2.5, 0, 0]], atol=1e-12)


def test_skipped_frame_numbers_are_missing_frames(read):
    assert np.isnan(read(amc=AMC.replace("8\n", "10\n")).rotations[:, 1, 0]).tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"amc": AMC[:-9]}, "amc, line 7: frame 8 must list 'upper'"),
        ({"amc": AMC.replace("upper 90", "upper 90 1")}, "amc, line 5: 'upper' has 2 values"),
        ({"amc": AMC.replace("upper", "tail")}, "amc, line 5: 'tail' is not a bone"),
        ({"amc": AMC.replace("8\n", "1000000000\n")}, "amc, line 6: frame 1000000000 follows 7"),
        ({"amc": ""}, "no frames"),
        ({"asf": ASF.replace("length 2", "length 2.0,5")}, "asf, line 20: length needs 1"),
        ({"asf": ASF.replace("direction 1 0 0", "direction 1,0 0")}, "asf, line 13: direction needs 3"),
        ({"amc": ":SAMPLES-PER-SECOND 0\n" + AMC}, "amc, line 1: '0' is no frame rate"),
        ({"asf": ASF.replace("upper lower", "upper lower root")}, "asf, line 28: .*tree"),
        ({"asf": ASF[: ASF.index(":hierarchy")]}, "cut short"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(read, files, message):
    with pytest.raises(InputError, match=message):
        read(**files)


def test_another_subjects_skeleton_is_not_used(tmp_path):
    (tmp_path / "08.asf").write_text(ASF)
    (tmp_path / "07_01.amc").write_text(AMC)
    with pytest.raises(InputError, match=r"put 07\.asf"):
        read_amc(tmp_path / "07_01.amc")


@pytest.mark.slow
@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, data):
    name, text = data.draw(st.sampled_from([("asf", ASF), ("amc", AMC)]))
    words = re.split(r"(\s+)", text)
    junk = st.sampled_from(["", "0", "-1", "1e999", "nan", "root", "upper", "begin", "dof", "tx", ":root", "\n"])
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk | st.text(max_size=3))
    with contextlib.suppress(InputError):
        assert np.isfinite(read(**{name: "".join(words)}).offsets).all()
