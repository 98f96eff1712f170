import dataclasses
import html
import io
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.axes import Axes
from PIL import Image
from synthetic import fitted

from nrmf_jax import viz
from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.io.body_file import load_body
from nrmf_jax.viz import _raster, _scene

LABEL = "</script><img src=x> /* scene */ <!-- é"


@pytest.fixture(scope="module")
def rows():
    """One second of lowering the arms, and its joints with the last frame missing."""
    wxyz = np.tile([1.0, 0, 0, 0], (11, 22, 1))
    half = np.linspace(0, 0.6, 11)[:, None]
    wxyz[:, 16:18, 0], wxyz[:, 16:18, 3] = np.cos(half), np.sin(half) * [-1, 1]
    motion = Motion(human.SKELETON, wxyz, np.tile([3, 0.94, -2], (11, 1)), 10.0)
    joints = world_frames(motion)[0]
    joints[-1] = joints[3, 4] = np.nan
    return {LABEL: joints, "after": motion}


def orange_and_blue(image):
    red, _, blue = np.moveaxis(np.asarray(image.convert("RGB"), int), -1, 0)
    return red - blue > 50, blue - red > 50


def test_the_rasteriser_fills_the_nearest_front_face():
    far = np.array([[-0.5, -0.5, 2], [-0.5, 8.2, 2], [8.2, -0.5, 2]])
    points = np.vstack([far * [0.5, 0.5, 0.5], far, far * [1, 1, 0.1]])
    pixels, corners, shares = _raster.rasterise(points, np.array([[0, 1, 2], [3, 4, 5], [8, 7, 6]]), 10, 10)
    row, column = np.divmod(pixels, 10)
    assert len(pixels) == 36 and (row + column).max() == 7
    np.testing.assert_array_equal(corners[:, 0] == 0, row + column <= 3)
    np.testing.assert_allclose(np.einsum("pk,pkx->px", shares, points[corners])[:, :2], np.c_[column, row], atol=1e-5)


def test_a_sheet_shows_each_row_over_time_and_nothing_for_what_is_missing(rows):
    orange, blue = orange_and_blue(viz.contact_sheet(rows, load_body(), columns=2, size=120))
    height, width = np.array(blue.shape) // 2
    assert orange[:height, :width].sum() > 50 and not orange[:, width:].any() and not blue[:height].any()
    first, last = (np.ptp(np.nonzero(cell)[1]) for cell in np.split(blue[height:], [width], 1))
    assert last < 0.7 * first


def test_versions_of_one_take_share_a_camera_and_other_takes_do_not(rows):
    figures = _scene.stage(rows | {"elsewhere": rows[LABEL] + [5, 0, 0]}, None, None, None)
    np.testing.assert_array_equal(figures[0].framing.targets, figures[1].framing.targets)
    assert figures[2].framing.targets[0, 0] == pytest.approx(8, abs=0.1)


def test_a_fit_is_red_where_it_guessed_and_grey_when_it_is_doubtful_and_its_samples_show_where_they_differ(rows):
    motion = rows["after"]
    spread = np.zeros((11, 22))
    spread[:, human.indices("knee", "ankle", "foot")] = 0.3
    aside = Motion(motion.skeleton, motion.rotations[None], motion.translation[None] + [0.7, 0, 0], motion.fps)
    fit = fitted(motion, spread=spread, doubtful=np.arange(11) == 10)
    plain, sampled = (
        _scene.stage({"a": each}, load_body(), None, None)[0] for each in (fit, dataclasses.replace(fit, samples=aside))
    )
    first, last = (_raster.draw(plain, time, 100, 100) for time in (0, 1))
    red, blue = (np.nonzero(mask)[0] for mask in orange_and_blue(first))
    assert red.min() > 50 > np.median(blue) and not orange_and_blue(last)[1].any()
    assert "Red" in _scene.legend([plain]) and "Sticks" not in _scene.legend([plain])
    np.testing.assert_allclose(sampled.positions[:, 22:] - sampled.positions[:, :22] - [0.7, 0, 0], 0, atol=1e-6)
    assert Image.open(io.BytesIO(viz.gif({"a": fit}, size=48))).height > 48 + 18
    with pytest.raises(InputError, match="spread"):
        viz.page({"a": viz.Actor(motion, spread=spread[1:])})


def test_a_list_is_one_scene_in_which_people_keep_their_places(rows):
    motion = rows["after"]
    other = dataclasses.replace(motion, translation=np.add(motion.translation, [2, 0, 0]), fps=20.0)
    (figure,) = _scene.stage({"both": [motion, other]}, load_body(), None, None)
    red, green, blue = np.moveaxis(np.asarray(_raster.draw(figure, 1, 200, 100), int), -1, 0)
    first, second = np.nonzero(blue - green > 30)[1], np.nonzero((green - red > 40) & (green > blue))[1]
    assert 0 < first.min() < first.max() < 100 < second.min() < second.max() < 199


def test_a_band_is_two_deviations_of_the_samples_wide_even_across_half_a_turn(monkeypatch):
    bands = []
    monkeypatch.setattr(Axes, "fill_between", lambda self, time, low, high, **style: bands.append((low, high)))
    row, *samples = ({"time": np.arange(2), "knee_angle_r": np.full(2, angle)} for angle in (179.0, 177, 179, -179))
    viz.angle_plot({"a": row}, samples={"a": samples})
    np.testing.assert_allclose(bands, [[[175, 175], [183, 183]]])
    with pytest.raises(InputError, match="two or more"):
        viz.angle_plot({"a": row}, samples={"a": samples[:1]})


def test_a_gif_plays_in_real_time(rows):
    image, duration = Image.open(io.BytesIO(viz.gif(rows, size=64))), 0
    for frame in range(image.n_frames):
        image.seek(frame)
        duration += image.info["duration"]
    assert duration == 1040
    assert orange_and_blue(image)[1].any()


@pytest.mark.parametrize("bad", [{}, {"a": np.zeros((4, 22))}, {"a": np.full((4, 22, 3), np.nan)}])
def test_what_cannot_be_drawn_is_refused(bad):
    with pytest.raises(InputError):
        viz.page(bad)


DRIVER = """<script>
const errors = [], pending = [];
onerror = (message) => errors.push(message);
requestAnimationFrame = (callback) => pending.push(callback);
onload = () => {
  const $ = (selector) => document.querySelector(selector), canvas = $("canvas");
  const look = () => {
    const context = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    context.drawImage(canvas, 0, 0);
    const { data } = context.getImageData(0, 0, canvas.width, canvas.height), blue = [];
    let orange = 0;
    for (let i = 0; i < data.length; i += 4) {
      orange += data[i] - data[i + 2] > 50;
      if (data[i + 2] - data[i] > 50) blue.push(((i / 4) % canvas.width) / canvas.width);
    }
    const left = Math.min(...blue);
    return { orange, left, span: Math.max(...blue) - left, clock: $("#clock").innerText };
  };
  const seen = { errors, start: look(), labels: [...$("#labels").children].map((label) => label.textContent) };
  for (const now of [0, 250, 500]) pending.pop()(now);
  seen.played = look();
  $("#scrub").value = 10;
  $("#scrub").dispatchEvent(new Event("input"));
  seen.end = { ...look(), button: $("#play").textContent };
  for (let n = 0; n < 10; n++) dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowLeft" }));
  canvas.dispatchEvent(new PointerEvent("pointerdown", { clientX: 0 }));
  dispatchEvent(new PointerEvent("pointermove", { clientX: 130 }));
  seen.orbited = look();
  seen.loaded = document.images.length + performance.getEntriesByType("resource").length;
  document.body.textContent = JSON.stringify(seen);
};
</script>"""


@pytest.mark.slow
def test_the_page_plays_scrubs_and_orbits_in_a_browser(rows, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("needs Chromium on PATH")
    (tmp_path / "a.html").write_text(viz.page(rows, load_body(), title=LABEL) + DRIVER, "utf-8")
    flags = "headless disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags += " use-angle=swiftshader enable-unsafe-swiftshader window-size=800,600 dump-dom"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run([*command, (tmp_path / "a.html").as_uri()], capture_output=True, timeout=300).stdout.decode()
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))

    assert (seen["errors"], seen["loaded"], seen["labels"]) == ([], 0, list(rows))
    assert seen["start"]["orange"] > 200 and seen["start"]["left"] > 0.5 and seen["start"]["span"] > 0.15
    assert seen["played"]["clock"] == "0.50 s, frame 5"
    assert (seen["end"]["orange"], seen["end"]["button"]) == (0, "Play")
    assert seen["end"]["span"] < 0.7 * seen["start"]["span"]
    assert seen["orbited"]["clock"] == "0.00 s, frame 0" and seen["orbited"]["span"] < 0.4 * seen["start"]["span"]
