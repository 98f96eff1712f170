import numpy as np
import pytest
from rigs import bvh_text, make_rig

from nrmf_jax.cli import main
from nrmf_jax.io.bvh import read_bvh
from nrmf_jax.training.corpus import load_corpus


def nrmf(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture
def takes(tmp_path):
    for name, family in (("walk.bvh", "mixamo"), ("slow/dance.BVH", "daz")):
        (tmp_path / "takes" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "takes" / name).write_text(bvh_text(make_rig(family, frames=31)[0]))
    return tmp_path / "takes"


@pytest.mark.parametrize("suffix", ["bvh", "npz", "smpl", "glb"])
def test_convert_mirrors_a_folder_and_outlives_a_bad_file(takes, tmp_path, capsys, suffix):
    (takes / "bad.bvh").write_text("HIERARCHY")
    assert nrmf("convert", takes, "-o", tmp_path / "out", "--to", suffix) == 1
    written = {file.relative_to(tmp_path / "out").as_posix() for file in (tmp_path / "out").rglob("[!.]*.*")}
    assert written == {f"walk.{suffix}", f"slow/dance.{suffix}"}
    out, err = capsys.readouterr()
    assert "Daz rig" in out or "kept as it is" in out
    assert err.count("\n") == 1 and "bad.bvh, line 1" in err


def test_convert_keeps_the_rig_unless_told(takes, tmp_path):
    source, out = takes / "walk.bvh", tmp_path / "out.bvh"
    assert nrmf("convert", source, "-o", out) == 0
    np.testing.assert_array_equal(read_bvh(out).values, read_bvh(source).values)
    assert nrmf("convert", source, "-o", out, "--skeleton", "human", "--fps", 60) == 0
    assert (len(read_bvh(out).animation.names), read_bvh(out).animation.fps) == (22, 60)


def test_an_input_is_not_replaced_unasked(takes, tmp_path, capsys):
    source = takes / "walk.bvh"
    before = source.read_bytes()
    (tmp_path / "link").symlink_to(takes)
    assert nrmf("convert", source, "-o", tmp_path / "link" / "walk.bvh") == 1
    assert "--overwrite" in capsys.readouterr().err and source.read_bytes() == before
    assert nrmf("convert", source, "-o", source, "--overwrite") == 0
    assert source.read_bytes() != before


def test_two_inputs_never_share_an_output(takes, tmp_path, capsys):
    (takes / "walk.npz").touch()
    assert nrmf("convert", takes, "-o", tmp_path / "out", "--to", "glb") == 1
    assert "would both be written" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_prepare_names_takes_corrects_rates_and_skips_bad_files(takes, tmp_path, capsys):
    (takes / "bad.bvh").write_text("")
    assert nrmf("prepare", takes, "-o", tmp_path / "corpus", "--fps-of", "slow/=15") == 1
    corpus = load_corpus(tmp_path / "corpus")
    assert dict(zip(corpus.takes, corpus.lengths, strict=True)) == {"slow/dance.BVH": 61, "walk.bvh": 31}
    assert "2 files, 1 skipped" in capsys.readouterr().out
    assert nrmf("prepare", takes, "-o", tmp_path / "corpus") == 1
    assert "already exists" in capsys.readouterr().err


def test_prepare_keeps_own_joints_of_one_tree(takes, tmp_path, capsys):
    assert nrmf("prepare", takes, "-o", tmp_path / "corpus", "--skeleton", "own") == 1
    assert load_corpus(tmp_path / "corpus").skeleton.names == make_rig("daz")[0].names
    assert "walk.bvh: its tree" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("split", "lengths"),
    [("train", {"BMLhandball": 24, "CMU": 48}), ("val", {"SFU": 48}), ("test", {"Transitions_mocap": 48})],
)
def test_prepare_takes_the_papers_part_of_amass(tmp_path, split, lengths):
    for dataset in ("CMU", "BMLhandball", "SFU", "Transitions_mocap"):
        (folder := tmp_path / "amass" / dataset / "s1").mkdir(parents=True)
        np.savez(folder / "a.npz", poses=np.zeros((240, 156)), trans=np.zeros((240, 3)), mocap_framerate=120)
        np.savez(folder / "shape.npz", betas=np.zeros(16))
    assert nrmf("prepare", tmp_path / "amass", "-o", tmp_path / "corpus", "--split", split) == 0
    corpus = load_corpus(tmp_path / "corpus")
    assert {name.split("/")[0]: n for name, n in zip(corpus.takes, corpus.lengths, strict=True)} == lengths
