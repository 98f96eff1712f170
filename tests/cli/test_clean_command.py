import numpy as np
import pytest
from rigs import bvh_text, degrees_between, make_rig, shaken, world_positions

from nrmf_jax.cli import main
from nrmf_jax.io.bvh import read_bvh


@pytest.mark.slow
def test_a_folder_comes_back_on_its_own_rigs_despite_a_bad_file(tmp_path, capsys):
    rig, limbs = make_rig("unreal")
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a broken.bvh").write_text("HIERARCHY\n")
    (tmp_path / "in/take.bvh").write_text(bvh_text(shaken(rig)))
    assert main(["clean", str(tmp_path / "in"), "-o", str(tmp_path / "out")]) == 1
    printed = capsys.readouterr()
    assert "a broken.bvh" in printed.err and "pops" in printed.out and "cleaned 1 of 2" in printed.out
    assert [file.name for file in (tmp_path / "out").glob("[!.]*")] == ["take.bvh"]

    given, cleaned = (read_bvh(tmp_path / folder / "take.bvh") for folder in ("in", "out"))
    assert (cleaned.channels, cleaned.frame_time) == (given.channels, given.frame_time)
    assert cleaned.animation.names == rig.names
    np.testing.assert_array_equal(cleaned.animation.offsets, given.animation.offsets)
    thumb = rig.names.index("leftThumb")
    assert degrees_between(*(file.animation.rotations[:, thumb] for file in (given, cleaned))).max() < 1e-3
    misses = [(world_positions(file.animation) - world_positions(rig))[:, limbs] for file in (given, cleaned)]
    before, after = np.linalg.norm(misses, axis=-1).mean((1, 2))
    assert after < 0.4 * before


def test_refusals_write_nothing(tmp_path, capsys):
    take = tmp_path / "take.bvh"
    take.write_text(text := bvh_text(make_rig("mixamo", frames=5)[0]))
    for output, options, cause in (
        (take, [], "--overwrite"),
        (tmp_path / "out.fbx", [], "not written"),
        (tmp_path / "out.bvh", ["--strength", "11"], "strength"),
    ):
        assert main(["clean", str(take), "-o", str(output), *options]) == 1
        assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [take] and take.read_text() == text
