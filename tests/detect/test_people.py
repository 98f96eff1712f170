"""Everybody in a take, and a regressor's frames beside a video's."""

import dataclasses

import numpy as np
import pytest
from filming import camera_at, detect, in_layout, points_of
from synthetic import joints_of, walk

import nrmf_jax
from nrmf_jax import InputError
from nrmf_jax.cli import main
from nrmf_jax.detect.tracking import find_people
from nrmf_jax.detect.video import read_takes
from nrmf_jax.files.sources import images
from nrmf_jax.io.detections import Detections, Shot, write_detections

WALK = walk(45)
CAMERA = camera_at([0.5, 1.5, 6], (0, 0.8, 1))


def person(size, shift):
    skeleton = WALK.skeleton.with_offsets(size * WALK.skeleton.offsets)
    return dataclasses.replace(WALK, skeleton=skeleton, translation=size * WALK.translation + shift)


def filmed(*people):
    return np.stack([in_layout(detect(points_of(each), CAMERA, noise=1), "body25") for each in people], 1)


ADULT, CHILD = person(1, [-1, 0, 0]), person(0.7, [1, 0, 0.8])


def test_everybody_leaves_out_a_passer_by_and_a_second_detection_of_one_body():
    pixels = filmed(ADULT, CHILD, person(0.5, [-1, 0.5, 0.4]), person(1, [2.5, 0, -1]))
    pixels[10:, 3] = 0
    seen = Detections(list(pixels), identities=[[0, 1, 2, 3]] * len(pixels))
    (people,) = read_takes([seen], None, layout="body25", fps=30, person="all").values()
    assert list(people) == [0, 1]


@pytest.mark.slow
def test_an_adult_and_a_child_stand_on_one_floor_with_their_own_sizes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("two.npy", filmed(ADULT, CHILD))
    assert main("fit two.npy --person all --layout body25 --image-size 1920 1080 --focal 1400 -o out".split()) == 0  # noqa: SIM905
    assert "person 1, 45 frames" in capsys.readouterr().out
    adult, child = np.load("out/two.npz"), np.load("out/two.person1.npz")
    np.testing.assert_allclose(adult["camera_extrinsics"], child["camera_extrinsics"], atol=1e-5)
    heights = [each["joints"][:, 15, 1].mean() for each in (adult, child)]
    assert heights[1] / heights[0] == pytest.approx(0.7, abs=0.06)
    assert all(abs(np.median(each["joints"][..., 1].min(1))) < 0.05 for each in (adult, child))
    apart = np.linalg.norm(adult["joints"][:, 0] - child["joints"][:, 0], axis=-1) / heights[0]
    true = np.linalg.norm(ADULT.translation - CHILD.translation, axis=-1) / joints_of(ADULT)[:, 15, 1].mean()
    np.testing.assert_allclose(apart, true, rtol=0.1)


def test_everybody_is_refused_where_it_means_nothing(tmp_path, prior):
    np.save(tmp_path / "lifted.npy", np.zeros((20, 263)))
    with pytest.raises(InputError, match="does not apply"):
        nrmf_jax.fit_file(prior, tmp_path / "lifted.npy", person="all")
    with pytest.raises(InputError, match="fit_shots"):
        nrmf_jax.fit_keypoints(prior, filmed(ADULT, CHILD), person="all")


@pytest.mark.parametrize("numbered", [True, False])
def test_estimates_in_the_order_of_decoding_skip_the_frames_that_were_dropped(tmp_path, prior, monkeypatch, numbered):
    stored, wanted = np.array([0, 1, 4, 5, 6, 8]), slice(2 * numbered, None)
    landmarks = np.ones((1, 33, 6), "f") * np.random.default_rng(0).uniform(10, 40, (33, 1))
    landmarks[..., 2] = 1
    identities = [[0] * (frame in stored) for frame in range(9)]
    people = [landmarks[: len(each)] for each in identities]
    seen = Detections(people, 0, identities, 30, (64, 48), (Shot(0, 50, "guessed"),), stored)
    write_detections(tmp_path / "seen.json", seen)
    path = np.outer(stored, [1.0, 0, 0])[wanted]  # X tells the frame's time.
    numbers = {"frame_ids": np.arange(6)[wanted]} if numbered else {}
    np.savez(tmp_path / "wham.npz", pose=np.full((len(path), 72), 0.1), trans=path, **numbers)

    def stop(prior, people, estimates, **options):
        raise StopIteration(estimates)

    monkeypatch.setattr(images, "fit_people", stop)
    with pytest.raises(StopIteration) as caught:
        nrmf_jax.fit_file(prior, tmp_path / "seen.json", estimates=tmp_path / "wham.npz")
    path = caught.value.value.translation
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(path[:, 0])), stored[wanted])
    np.testing.assert_allclose(np.linalg.norm(path[stored[wanted]] - path[8], axis=-1), 8 - stored[wanted], atol=1e-4)


def test_shots_and_turns_that_the_fit_does_not_use_are_named(tmp_path, prior):
    landmarks = np.ones((1, 33, 6), "f") * np.random.default_rng(0).uniform(10, 40, (33, 1))
    shots = (Shot(0, 50, "guessed"), Shot(2, 50, "measured", "turning", np.outer(np.arange(20), [0, 0.01, 0])))
    write_detections(tmp_path / "a.json", Detections([landmarks] * 22, 0, [[0]] * 22, 30, (64, 48), shots))
    lens = "[a]\nmatrix = [[50, 0, 32], [0, 50, 24], [0, 0, 1]]\n"
    for pose, ignored in (("", False), ("rotation = [0, 1, 0]\ntranslation = [0, 0, 3]", True)):
        (tmp_path / "a.toml").write_text(lens + pose)
        source = images.KeypointFiles(
            [tmp_path / "a.json"], prior, None, nrmf_jax.FitOptions(cameras=tmp_path / "a.toml")
        )
        assert source.notes[0].startswith("1 of the 2 shots left out") and source.footage.first == 2
        assert ("calibrated as fixed" in source.notes[-1]) == (source.footage.cameras[0].rotation.ndim == 2) == ignored


def test_someone_who_brushes_past_the_lens_is_not_the_most_prominent():
    subject = detect(points_of(walk(60)), camera_at([4, 2.2, 4]))
    passer_by = subject * [4, 4, 0.4] + [3000, 0, 0]
    frames = [np.stack([subject[t], passer_by[t]] if t < 15 else [subject[t]]) for t in range(60)]
    first = find_people(Detections(frames), fps=30, most=2)[0]
    np.testing.assert_allclose(first, subject)
