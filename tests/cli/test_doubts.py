"""What a fit's line, file and report say of how far to trust it. The fits are stand-ins."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from synthetic import fitted, squats

from nrmf_jax import Archive, Motion, write_take
from nrmf_jax.files import work
from nrmf_jax.files.doubts import slips
from nrmf_jax.files.sources.rotations import RotationFile

SQUATS = squats()
TIME = np.arange(SQUATS.frames) / SQUATS.fps


def shifted(*, forward=0.0, up=0.0):
    return dataclasses.replace(
        SQUATS, translation=SQUATS.translation + np.c_[0 * TIME, up + 0 * TIME, forward + 0 * TIME]
    )


def test_sliding_and_hovering_are_named_and_a_leap_is_not():
    assert slips(fitted(SQUATS)) == []
    assert slips(fitted(shifted(forward=0.4 * np.maximum(TIME - 1, 0)))) == ["the result skates in 60 frames (30-89)"]
    assert slips(fitted(shifted(up=0.2 * (TIME < 1)))) == ["the result floats in 30 frames (0-29)"]
    flight = np.clip(TIME - 1, 0, 0.6)
    assert slips(fitted(shifted(forward=3 * flight, up=4.9 * flight * (0.6 - flight)))) == []
    assert slips(fitted(shifted(forward=TIME), floor=np.nan)) == []


@pytest.mark.parametrize("suffix", [".npz", ".bvh"])
def test_a_fit_of_rotations_stores_and_reports_its_doubts_and_is_redone_without_a_sibling(
    tmp_path, monkeypatch, suffix
):
    monkeypatch.chdir(tmp_path)
    write_take(f"in{suffix}", SQUATS)
    motion = shifted(forward=TIME)
    drawn = Motion(motion.skeleton, motion.rotations[None], motion.translation[None], motion.fps)
    fit = fitted(motion, spread=np.full((90, 22), 0.025), doubtful=TIME > 2, samples=drawn)
    monkeypatch.setattr(RotationFile, "fit", lambda self: fit)
    monkeypatch.setattr(work, "score_motion", lambda *_: type("Scores", (), {"summary": dict}))

    def run():
        return Archive(f"in{suffix}", "out.npz", resume=True, report="report.csv").fit(samples=1)

    assert run()["ok"] == 1
    np.testing.assert_array_equal(np.load("out.npz")["doubtful"], TIME > 2)
    np.testing.assert_allclose(np.load("out.npz")["spread"], fit.spread)
    (row,) = csv.DictReader(Path("report.csv").read_text("utf-8-sig").splitlines())
    assert (row["spread"], row["spread_95"]) == ("25", "25") and "skates in 90 frames" in row["message"]
    assert run()["finished before"] == 1
    Path("out.sample0.npz").unlink()
    assert run()["ok"] == 1 and Path("out.sample0.npz").exists()
