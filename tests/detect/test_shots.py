"""Cuts, the camera's movement and tracking backwards, on rendered halls with a stand-in for the detector."""

import dataclasses
import functools
import json
from pathlib import Path

import numpy as np
import pytest
from filming import camera_at, detect, in_layout, points_of
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation
from synthetic import planted_walk

from nrmf_jax import Camera, InputError, fit_keypoints
from nrmf_jax.body.camera import guess_camera
from nrmf_jax.detect import watching
from nrmf_jax.detect.background import CornerTracker, describe_shot, reduced
from nrmf_jax.detect.blazepose import Region, Sighting
from nrmf_jax.detect.shots import lone_camera, steps_for, takes_in
from nrmf_jax.io.detections import Detections, read_detections, write_detections
from nrmf_jax.io.video_file import video_writer

pytest.importorskip("av", reason="needs the extra `video`")
cv2 = pytest.importorskip("cv2", reason="needs the extra `video`")
from tools.lifter import studio  # noqa: E402

SIZE, FOCAL, FRAMES = (320, 200), 330, 24
TIME = np.linspace(0, 1, FRAMES)[:, None]
MATRIX = guess_camera(SIZE, FOCAL).matrix
MAGENTA = (255, 0, 255)


class Detector:
    """A magenta box is a person, who is only found from `face` pixels onwards, but can be followed anywhere."""

    def __init__(self, face=0):
        self.face = face

    def find(self, image, within):
        sighting = self.read(image, Region(160 + 100j, -400j))
        return [sighting.region] if sighting and sighting.region.centre.real >= self.face else []

    def read(self, image, region):
        pixels = cv2.findNonZero(cv2.inRange(image, (235, 0, 235), (255, 20, 255)))
        if pixels is None or len(pixels) < 500:
            return None
        centre = np.median(pixels.reshape(-1, 2), 0)
        if abs(complex(*centre) - region.centre) > abs(region.top):
            return None
        landmarks = np.ones((33, 6), np.float32)
        landmarks[:, :2] = centre + np.random.default_rng(0).uniform(-1, 1, (33, 2)) * [10, 40]
        return Sighting(landmarks, Region(complex(*centre), -50j))


@functools.cache
def walls(hall):
    return studio.hall(np.random.default_rng(hall))


@functools.cache
def view(hall, rotation, centre):
    rotation = np.reshape(rotation, (3, 3))
    return studio.in_hall(walls(hall), MATRIX, rotation, -rotation @ centre)


def shot(turns=0 * TIME, shifts=0 * TIME, *, hall=0, place=(3, 1.5, 4), walk=(100, 140)):
    """Images of somebody who walks between two columns of pixels, from a camera that turns and shifts."""
    rotations = Rotation.from_rotvec(turns + np.zeros(3)).as_matrix() @ camera_at(place, (0, 1, 0)).rotation
    images = []
    for rotation, shift, x in zip(rotations, shifts, np.linspace(*walk, len(turns)).astype(int).tolist(), strict=True):
        image = view(hall, tuple(rotation.flat), tuple(place + shift)).copy()
        images.append(cv2.rectangle(image, (x - 12, 55), (x + 12, 145), MAGENTA, -1))
    return images


def watch(tmp_path, images, detector=None):
    with video_writer(tmp_path / "a.mp4", SIZE, 30) as write:
        for image in images:
            write(image)
    return watching.watch(tmp_path / "a.mp4", detector or Detector(), most=2)


PAN = TIME * [0.03, 0.3, 0] + 0.02 * np.sin(9 * TIME + [0, 1, 2]) - 0.02 * np.sin([0, 1, 2])


def degrees_off(rotations, turns):
    return np.degrees((Rotation.from_matrix(rotations) * Rotation.from_rotvec(turns).inv()).magnitude()).max()


def test_the_background_gives_the_turns_and_the_focal_length_and_they_are_saved(tmp_path):
    write_detections(tmp_path / "seen.json", watch(tmp_path, shot(PAN)))
    (found,) = read_detections(tmp_path / "seen.json").shots
    assert (found.camera, found.focal_source) == ("turning", "measured")
    assert found.focal == pytest.approx(FOCAL, rel=0.05)
    assert degrees_off(lone_camera(found, SIZE, None, None).rotation, PAN) < 0.8

    # Turns that were found with a wrong focal length are put right by the true one.
    wrong = lone_camera(found, SIZE, None, 1.4 * FOCAL)
    assert degrees_off(wrong.rotation, PAN) > 3
    misled = found._replace(focal=1.4 * FOCAL, rotations=Rotation.from_matrix(wrong.rotation).as_rotvec())
    assert degrees_off(lone_camera(misled, SIZE, guess_camera(SIZE, FOCAL), None).rotation, PAN) < 0.8
    posed = dataclasses.replace(camera_at((3, 1.5, 4)), matrix=MATRIX)
    assert lone_camera(found, SIZE, posed, None) is posed


def test_a_fixed_camera_is_known_despite_noise_and_something_that_moves(tmp_path):
    rng, images = np.random.default_rng(0), shot()
    for frame, image in enumerate(images):
        image[20:90, 190 + 2 * frame : 260 + 2 * frame] = walls(1)[300:440:2, 300:440:2]
    (found,) = watch(tmp_path, [cv2.add(image, rng.integers(0, 12, image.shape, np.uint8)) for image in images]).shots
    assert (found.camera, found.focal_source, found.focal, found.rotations) == ("fixed", "guessed", 256, None)


def test_a_bare_background_tells_nothing(tmp_path):
    bare = [np.where((image == MAGENTA).all(-1, keepdims=True), image, np.uint8(180)) for image in shot()]
    assert [each.camera for each in watch(tmp_path, bare).shots] == ["unknown"]


@pytest.mark.parametrize("turns", [0 * PAN, PAN], ids=["straight", "turning"])
def test_the_background_gives_the_shape_of_a_cameras_path(tmp_path, turns):
    shifts = TIME * [-1.5, 0, -1] + TIME**2 * [0.8, 0, 0]
    write_detections(tmp_path / "seen.json", watch(tmp_path, shot(turns, shifts)))
    (found,) = read_detections(tmp_path / "seen.json").shots
    assert found.camera == "travelling"
    rotations = lone_camera(found, SIZE, None, FOCAL).rotation
    assert degrees_off(rotations, turns + np.zeros(3)) < 1.5
    path = np.einsum("tx,txy->ty", steps_for(found, FOCAL, FRAMES), rotations).cumsum(0)
    true = shifts @ camera_at((3, 1.5, 4), (0, 1, 0)).rotation.T
    np.testing.assert_allclose(path * np.sum(path * true) / np.sum(path**2), true, atol=0.08)


def test_a_camera_that_walks_along_gets_its_path_and_so_does_the_person(tmp_path, prior):
    """The corners are tracked in rendered images, and the keypoints are projected."""
    motion, start = planted_walk(48), camera_at((4, 1.5, -0.5), (0, 1, 0))
    centres = (4, 1.5, -0.5) + np.linspace(0, 1, 48)[:, None] * motion.translation[-1] * [0, 0, 1]
    camera = Camera(matrix=MATRIX, rotation=start.rotation, translation=-centres @ start.rotation.T)
    pixels = detect(points_of(motion), camera, noise=0.3)
    tracker = CornerTracker(SIZE, 30)
    images = (reduced(view(0, tuple(start.rotation.flat), tuple(centre))) for centre in centres)
    flows = {frame: tracker.track(frame, image, pixels[frame, None, :, :2]) for frame, image in enumerate(images)}
    shots = (describe_shot(flows, range(48), SIZE, FOCAL),)
    seen = Detections(list(in_layout(pixels, "body25")[:, None]), size=SIZE, shots=shots)

    result = fit_keypoints(prior, seen, layout="body25")
    poses = result.cameras[0].extrinsics(48)
    places = -np.einsum("txy,tx->ty", poses[..., :3], poses[..., 3])
    for found, true in ((places, centres), (result.motion.translation, motion.translation)):
        assert np.linalg.norm(found[-1] - found[0]) == pytest.approx(np.linalg.norm(true[-1] - true[0]), rel=0.15)
    assert np.abs(places[:, 1] - 1.5).max() < 0.2 and np.abs(places[0, ::2]).max() < 1e-4
    assert np.median(np.linalg.norm(result.reproject()[0, :, 22:] - pixels[..., :2], axis=-1)) < 2


def faded(images, gains):
    return [cv2.convertScaleAbs(image, alpha=gain) for image, gain in zip(images, gains, strict=True)]


EDITS = {
    "another place": (lambda: shot() + shot(hall=1, walk=(140, 180)), [0, 24]),
    "another angle, in a pan": (lambda: shot(PAN) + shot(PAN, place=(-4, 1.5, 2)) + shot(), [0, 24, 48]),
    "a jump cut": (lambda: shot() + shot(walk=(220, 260)), [0, 24]),
    "through black": (lambda: shot() + faded(shot()[:6], [0] * 6) + shot(hall=1), [0, 30]),
    "a flash": (lambda: faded(shot(), 1 + 3 * np.isin(np.arange(FRAMES), [11, 12])), [0]),
    "a whip pan": (lambda: shot(np.tanh(8 * TIME - 4) * [0, 0.6, 0]), [0]),
    "a pan that skips frames": (lambda: shot(np.delete(PAN, [10, 11, 12], 0), TIME[3:] * 0), [0]),
    "repeated frames": (lambda: [image for image in shot(walk=(20, 300))[::2] for _ in range(6)], [0]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_cuts_are_found_and_nothing_else(tmp_path, edit):
    images, starts = EDITS[edit]
    seen = watch(tmp_path, images())
    assert [each.start for each in seen.shots] == starts
    assert [take.first for (take,) in takes_in([seen], None).values()] == starts


@pytest.mark.parametrize("held", [1, 1 << 21])
def test_a_person_is_tracked_back_to_the_start_of_their_shot_and_no_farther(tmp_path, monkeypatch, held):
    monkeypatch.setattr(watching, "_HELD_BYTES", held)
    images = shot(hall=1, walk=(90, 60)) + shot(walk=(60, 200)) + shot(walk=(206, 280))
    seen = watch(tmp_path, images, Detector(face=180))
    assert seen.identities == [[]] * FRAMES + [[0]] * 2 * FRAMES
    assert seen.people[FRAMES][0, :, 0].mean() == pytest.approx(60, abs=3)
    assert list(takes_in([seen], None)) == [2]


def test_the_lens_that_a_file_states_is_used(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.FocalLengthIn35mmFilm] = 50
    Image.fromarray(shot()[0][:, :300]).save(tmp_path / "a.png", exif=exif.tobytes())
    (found,) = watching.watch(tmp_path / "a.png", Detector(), most=1).shots
    assert (found.focal_source, found.focal) == ("stated", pytest.approx(50 / 36 * 300))


def test_detections_of_version_2_open_and_damaged_shots_are_refused(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures/detections_v2.json"
    first, second = read_detections(fixture).by_shot()
    assert (first.shots[0][:4], first.identities) == ((0, 51.2, "guessed", "fixed"), [[3], []])
    assert (second.first, second.stored.tolist(), second.shots[0].focal) == (2, [0, 2, 3], 70)
    np.testing.assert_array_equal(second.shots[0].rotations, [[0, 0, 0], [0, 0.25, 0]])
    for change in ({"start": 3}, {"start": 9, "rotations": None}, {"focal": 0}, {"camera": "flying"}):
        data = json.loads(fixture.read_text())
        data["shots"][1] |= change
        (tmp_path / "bad.json").write_text(json.dumps(data))
        with pytest.raises(InputError, match="damaged detections"):
            read_detections(tmp_path / "bad.json")


def test_detections_of_version_3_open_and_damaged_steps_are_refused(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures/detections_v3.json"
    np.testing.assert_array_equal(read_detections(fixture).shots[0].steps, [[0, 0, 0], [0.01, 0, 0.02], [np.nan] * 3])
    for steps in ([[0, 0, 0]], [[1e300, 0, 0]] * 3, "far"):
        data = json.loads(fixture.read_text())
        data["shots"][0]["steps"] = steps
        (tmp_path / "bad.json").write_text(json.dumps(data))
        with pytest.raises(InputError, match="damaged detections"):
            read_detections(tmp_path / "bad.json")


class Sighted:
    """Gives whoever of the frame's people is nearest to a region. Only those in the first frame can be found."""

    def __init__(self, frames):
        self.frames = frames

    def find(self, image, within):
        return [each.region for each in self.frames[0]] if image[0, 0, 0] == 0 else []

    def read(self, image, region):
        near = [each for each in self.frames[image[0, 0, 0]] if abs(each.region.centre - region.centre) < 30]
        return min(near, key=lambda each: abs(each.region.top - region.top), default=None)


def person_at(x, reach=50):
    landmarks = np.ones((33, 6), np.float32)
    landmarks[:, :2] = [x, 100] + np.random.default_rng(0).uniform(-1, 1, (33, 2)) * [0.2 * reach, 0.8 * reach]
    landmarks[[11, 12], :2] = x, 70
    return Sighting(landmarks, Region(x + 100j, -1j * reach))


def followed(frames):
    follower = watching._Follower(Sighted(frames), SIZE, 30, 4)
    images = (np.full((200, 320, 3), frame, np.uint8) for frame in range(len(frames)))
    return [list(follower.look(frame, image, afresh=False)) for frame, image in enumerate(images)]


def test_somebody_who_is_hidden_for_a_while_is_picked_up_again_without_a_face():
    found = followed([[person_at(100)]] * 18 + [[]] * 12 + [[person_at(110)]] * 6)
    assert found == [[0]] * 18 + [[]] * 12 + [[0]] * 6


def test_a_small_body_within_a_large_one_is_nobody_and_is_not_followed():
    large, small = person_at(100), person_at(100, 20)
    assert followed([[small, large]] * 18 + [[small]] * 3 + [[large]] * 3) == [[0]] * 18 + [[]] * 3 + [[0]] * 3
