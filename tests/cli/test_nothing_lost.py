"""A run neither destroys nor silently keeps the wrong thing. `convert` stands for all commands where it can."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from synthetic import fitted, walk

from nrmf_jax import Status, read_take, write_take
from nrmf_jax.cli import main
from nrmf_jax.files import log
from nrmf_jax.tasks import cleaning

CONVERT = "convert in -o out --to bvh"


@pytest.fixture(autouse=True)
def takes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_take("in/a.npz", walk(4))
    write_take("in/sub/b.npz", walk(5))


def nrmf(arguments):
    return main(arguments.split())


def rows():
    with open("r.csv", encoding="utf-8-sig", newline="") as file:
        return {Path(row["input"]).name: row for row in csv.DictReader(file)}


def done(capsys, command):
    """The names of the inputs that a command converts."""
    capsys.readouterr()
    assert nrmf(command) == 0
    return [Path(line.split()[0]).name for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("resume", ["", "--resume"])
@pytest.mark.parametrize("mine", ["subject,age\n1,40\n", "input,sample,output,status,message,my notes\n"])
def test_a_table_of_the_users_own_is_replaced_only_on_request(capsys, mine, resume):
    Path("r.csv").write_text(mine)
    assert nrmf(f"{CONVERT} --report r.csv {resume}") == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("r.csv").read_text() == mine and not Path("out").exists()
    assert nrmf(f"{CONVERT} --report r.csv {resume} --overwrite") == 0 and len(rows()) == 2


@pytest.mark.parametrize("command", ["clean in -o out --prior nope.safetensors", f"{CONVERT} --body nope.npz"])
def test_a_run_that_cannot_start_keeps_the_report(capsys, command):
    assert nrmf(f"{CONVERT} --report r.csv") == 0
    before = Path("r.csv").read_bytes()
    assert nrmf(f"{command} --report r.csv") == 1
    assert "nope" in capsys.readouterr().err and Path("r.csv").read_bytes() == before


def test_resuming_one_file_keeps_the_other_rows():
    assert nrmf(f"{CONVERT} --report r.csv") == 0
    before = rows()
    write_take("in/a.npz", walk(9))
    assert nrmf("convert ./in/a.npz -o out/a.bvh --report r.csv --resume") == 0
    assert rows() == before | {"a.npz": before["a.npz"] | {"frames": "9", "message": rows()["a.npz"]["message"]}}
    assert Path("r.csv").read_text("utf-8").count("\n") == 3


@pytest.mark.parametrize("report", ["", "--report r.csv"])
def test_resuming_notices_an_older_input_other_options_and_a_changed_result(capsys, report):
    command = f"{CONVERT} {report} --resume"
    assert len(done(capsys, f"{CONVERT} {report}")) == 2 and done(capsys, command) == []
    write_take("in/a.npz", walk(4, stride=0.1))
    os.utime("in/a.npz", (1e9, 1e9))
    assert done(capsys, command) == ["a.npz"]
    assert len(done(capsys, f"{command} --fps 60")) == 2 and read_take("out/a.bvh").motion.fps == 60
    assert done(capsys, "convert in/a.npz -o out/a.bvh --fps 24") == ["a.npz"]
    assert done(capsys, f"{command} --fps 60") == ["a.npz"]


def test_resuming_notices_a_changed_file_that_an_option_names(capsys):
    write_take("rigs/a.bvh", walk(4))
    Path("names.json").write_text("{}")
    command = "convert rigs -o out --to npz --mapping names.json --resume"
    assert done(capsys, command) == ["a.bvh"] and done(capsys, command) == []
    Path("names.json").write_text('{"head": "head"}')
    assert done(capsys, command) == ["a.bvh"]


def test_resuming_works_from_another_folder_and_in_place(capsys, monkeypatch):
    assert len(done(capsys, "convert in -o in --to npz --overwrite")) == 2
    monkeypatch.chdir("in/sub")
    assert done(capsys, "convert .. -o .. --to npz --overwrite --resume") == []


@pytest.mark.parametrize("spoil", [lambda path: path.write_text("x"), lambda path: np.savez(path, betas=np.ones(16))])
def test_the_row_of_an_input_that_went_bad_names_its_old_output(spoil):
    assert nrmf(CONVERT) == 0
    spoil(Path("in/a.npz"))
    nrmf(f"{CONVERT} --report r.csv")
    assert rows()["a.npz"]["status"] != "ok" and "a.bvh is left from an earlier run" in rows()["a.npz"]["message"]
    Path("out/a.bvh").unlink()
    nrmf(f"{CONVERT} --report r.csv")
    assert "earlier run" not in rows()["a.npz"]["message"]


def test_earlier_results_among_the_inputs_are_left_out(capsys):
    assert done(capsys, "convert in -o in/first --to npz") == ["a.npz", "b.npz"]
    write_take("in/first/mine.npz", walk(3))
    assert done(capsys, "convert in -o in/second --to npz") == ["a.npz", "mine.npz", "b.npz"]
    assert done(capsys, "convert in/first -o out --to npz") == ["a.npz", "mine.npz", "b.npz"]


def test_results_of_files_elsewhere_are_inputs_like_any_other(capsys):
    assert nrmf("convert in -o all/converted --to npz") == 0
    assert done(capsys, "convert all -o out --to bvh") == ["a.npz", "b.npz"]


def test_a_dangling_link_gets_a_failed_row():
    Path("in/gone.bvh").symlink_to("nowhere.bvh")
    assert nrmf(f"{CONVERT} --report r.csv") == 1
    assert [row["status"] for row in rows().values()] == ["ok", "failed", "ok"]


@pytest.mark.parametrize(
    "command",
    [
        "fit in -o file/out",
        "fit in/a.npz -o out.npz --report file/r.csv",
        f"clean in/a.npz -o {'x' * 300}.npz",
        "clean in -o taken",
        "inbetween in/a.npz --gap 1 -o file/a.npz",
        "sample -o file/out",
        "view in/a.npz -o file/a.html",
        "prepare in -o file/corpus",
        "train in --validation in -o file/prior.safetensors",
    ],
)
def test_an_output_that_cannot_be_written_is_found_before_any_input_is_read(capsys, command):
    Path("in/a.npz").write_text("damaged")
    Path("file").touch()
    Path("taken/sub/b.npz").mkdir(parents=True)
    assert nrmf(command) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot be written" in line


@pytest.mark.parametrize("command", ["fit in/a.npz -o", "clean in/a.npz -o", "inbetween in/a.npz --gap 1 -o"])
def test_the_body_model_is_not_replaced_by_a_result(capsys, monkeypatch, command):
    monkeypatch.setattr("nrmf_jax.io.body_file.load_body", lambda path: pytest.fail("it got too far"))
    Path("body.npz").write_text("mine")
    assert nrmf(f"{command} body.npz --body body.npz") == 1
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(2_100_000, 22, 3), (1_900_000, 22, 3), (2_100_000, 263)])
def test_an_array_that_is_too_long_is_refused_unread(capsys, shape):
    np.lib.format.open_memmap("long.npy", "w+", np.int8, shape)  # a sparse file
    assert nrmf("fit long.npy -o out.npz") == 1
    assert "limit" in capsys.readouterr().err


def test_cleaning_that_does_not_converge_says_so(capsys, monkeypatch):
    result = fitted(walk(4), Status.OUT_OF_STEPS, noise=0.0, pops=None, skate=(0.0, 0.0))
    monkeypatch.setattr(cleaning, "clean_motion", lambda *_, **__: result)
    assert nrmf("clean in/a.npz -o a.npz --resume") == 0
    out, err = capsys.readouterr()
    assert "DID NOT CONVERGE" in out and "1 not converged" in err


def test_a_stored_log_is_read_despite_a_line_that_was_cut_short():
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "log_v1.jsonl", ".nrmf-0.jsonl")
    assert {key: entry["status"] for key, entry in log.read_log(Path()).items()} == {
        ("../in/a.npz", None, "a.bvh"): "ok",
        ("../in/sub/b.npz", None, "sub/b.bvh"): "ok",
    }
