"""Many files at once. `convert` stands for all four commands where real processes are needed: it compiles nothing."""

import csv
import functools
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from synthetic import fitted, joints_of, walk

from nrmf_jax import Status, write_take
from nrmf_jax.cli import main
from nrmf_jax.files import workers
from nrmf_jax.files.outcome import OK, Outcome
from nrmf_jax.files.paths import Item
from nrmf_jax.tasks import joints as joints_module
from nrmf_jax.tasks import takes

CONVERT = "convert ../in -o out --to npz --report out/report.csv"
# Dies as under `kill -9`, in the middle of writing its fourth result.
KILLED = """
import os, sys, numpy.lib.format as npy
from nrmf_jax.cli import main
write, counts = npy.write_array, iter(range(4))
def dying(file, array, **options):
    if array.ndim == 3 and next(counts) == 3:
        os._exit(9)
    write(file, array, **options)
npy.write_array = dying
main(sys.argv[1:])
"""


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    for n in range(1, 7):
        write_take(tmp_path / f"in/subject{9 + n % 2}/{n}.npz", walk(2 + n))
    (tmp_path / "in/subject9/3.bvh").write_text("HIERARCHY")
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))


def nrmf(arguments):
    return main(arguments.split())


def rows(path="out/report.csv"):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def everything():
    """The content of each file in the output folder, hidden ones too, but for the log."""
    return {
        file: {name: array.tobytes() for name, array in np.load(file).items()} if file.suffix == ".npz" else rows(file)
        for file in Path("out").rglob("*")
        if file.is_file() and file.suffix != ".jsonl"
    }


@pytest.fixture
def expected():
    assert nrmf(CONVERT) == 1
    found = everything()
    Path("out").rename("plain")
    return found


def test_the_report_lists_every_file_in_order_of_number():
    assert nrmf(CONVERT) == 1
    names = ["subject9/2", "subject9/3", "subject9/4", "subject9/6", "subject10/1", "subject10/3", "subject10/5"]
    assert [Path(row["output"]) for row in rows()] == [Path(f"out/{name}.npz") for name in names]
    assert [(row["status"], row["frames"]) for row in rows()[:3]] == [("ok", "4"), ("failed", ""), ("ok", "6")]
    assert "line 1" in rows()[1]["message"]


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(expected, capsys):
    assert subprocess.run([sys.executable, "-c", KILLED, *CONVERT.split()], capture_output=True).returncode == 9
    finished = {file: file.stat().st_mtime_ns for file in Path("out").rglob("[!.]*.npz")}
    assert len(finished) == 3 and len(list(Path("out").rglob(".*.npz"))) == 1
    for before in (3, 6):
        assert nrmf(f"{CONVERT} --resume") == 1
        assert f"{before} finished before" in capsys.readouterr().err
        assert everything() == expected and all(file.stat().st_mtime_ns == at for file, at in finished.items())


@pytest.mark.slow
def test_two_hosts_share_the_files_and_give_the_same_results(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2 --process-id"
    command = [sys.executable, "-m", "nrmf_jax", *f"{CONVERT} {cluster}".split()]
    hosts = [subprocess.Popen([*command, str(n)], stdout=subprocess.PIPE, text=True) for n in range(2)]
    try:
        printed = [host.communicate(timeout=200)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    assert [text.count(" -> ") for text in printed] == [4, 2] and [host.returncode for host in hosts] == [0, 1]
    assert everything() == expected


def test_resuming_redoes_what_is_missing_or_has_changed(capsys):
    command = "convert ../in -o ../in/out --to bvh --skeleton human"
    nrmf(command)
    Path("../in/out/subject9/2.bvh").unlink()
    os.utime("../in/out/subject9/4.bvh", (0, 0))
    capsys.readouterr()
    nrmf(f"{command} --resume")
    assert [Path(line.split()[0]).name for line in capsys.readouterr().out.splitlines()] == ["2.npz", "4.npz"]


def test_a_fault_of_our_own_stops_no_other_file(monkeypatch):
    write = takes.write_take
    monkeypatch.setattr(
        takes, "write_take", lambda to, *rest, **how: write(to, *rest, **how) if to.stem != "4" else 1 / 0
    )
    assert nrmf(CONVERT) == 1
    assert "ZeroDivisionError" in rows()[2]["message"] and rows()[3]["status"] == "ok"


def test_names_stay_text_in_a_spreadsheet():
    names = ["=1+1.npz", "+1.npz", "@SUM(1).npz", "a, 'b'.npz", "歩く.npz"]
    for name in names:
        write_take(name, walk(2))
    assert main(["convert", *names, "1-2", "-o", "=out", "--to", "bvh", "--report", "r.csv"]) == 1
    assert [Path(row["input"]) for row in rows("r.csv")] == [*map(Path, names), Path("1-2")]
    assert all(row[name][0] == "." or row[name][0].isalpha() for row in rows("r.csv") for name in ("input", "output"))


@pytest.mark.slow
def test_a_fits_row_has_its_residual_and_the_scores_of_its_result(monkeypatch):
    result = fitted(walk(60), Status.OUT_OF_STEPS)
    result = type(result)(**vars(result) | {"residual": 0.012})
    monkeypatch.setattr(joints_module, "fit_joints", lambda *_, **__: result)
    np.save("a.npy", joints_of(result.motion))
    assert nrmf("fit a.npy -o a.npz --report fit.csv") == nrmf("score a.npz --report score.csv") == 0
    (fit,), (score,) = rows("fit.csv"), rows("score.csv")
    assert (fit["status"], fit["residual"], fit["residual_unit"]) == ("not converged", "12", "mm")
    for name in ("pose_percentile", "velocity_above_99", "motion_percentile", "skating"):
        assert float(fit[name]) == pytest.approx(float(score[name]), abs=0.5)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("score ../in --resume", "add --report"),
        ("score ../in --report a.txt", ".csv"),
        ("score ../in --jobs 0", "at least 1"),
        ("score ../in --processes 2", "all three"),
        ("score ../in --coordinator 127.0.0.1:1 --processes 2 --process-id 2", "from 0"),
    ],
)
def test_options_that_cannot_work_are_refused(capsys, command, cause):
    assert nrmf(command) == 1
    assert cause in capsys.readouterr().err


STAND_IN = """
import os, pathlib, time
from nrmf_jax import Outcome

def start(parent):
    def work(item):
        if os.getpid() == parent:
            while not pathlib.Path("last").exists():
                time.sleep(0.01)
        elif item.name == "fatal":
            os._exit(9)
        item.source.touch()
        return Outcome(item.name, None, "ok", str(os.getpid()))
    return work
"""


def work_through(names, start, **options):
    return dict(workers.work_through([Item((name,)) for name in names], start(), start, lambda _, it: it, **options))


@pytest.mark.slow
def test_a_worker_that_dies_fails_one_take_and_is_replaced(monkeypatch):
    Path("stand_in.py").write_text(STAND_IN)
    monkeypatch.syspath_prepend(Path.cwd())
    import stand_in

    start = functools.partial(stand_in.start, os.getpid())
    outcomes = work_through(["first", "second", "fatal", "last"], start, jobs=2, devices=False)
    assert [outcomes[n].status for n in range(4)] == ["ok", "ok", "failed", "ok"]
    assert len({outcomes[n].message for n in (0, 1, 3)}) == 3


def test_each_accelerator_gets_a_thread(monkeypatch):
    device, both = jax.local_devices()[0], threading.Barrier(2, timeout=20)
    monkeypatch.setattr(workers, "_accelerators", lambda: [None, device])

    def work(item):
        both.wait()
        return Outcome(item.name, None, OK, str(jax.config.jax_default_device))

    outcomes = work_through("abcdefgh", lambda: work, jobs=None, devices=True)
    assert sorted(outcome.message for outcome in outcomes.values()) == sorted(["None", str(device)] * 4)
