"""`nrmf live` and its parts. Everything is sent to a port on loopback that the test itself has opened."""

import contextlib
import dataclasses
import http.client
import socket
import threading
import types
from urllib.parse import urlsplit

import numpy as np
import pytest
from filming import camera_at
from pythonosc.osc_packet import OscPacket
from scipy.spatial.transform import Rotation
from synthetic import joints_of, walk

import nrmf_jax
from nrmf_jax import InputError, metrics
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.camera import guess_camera
from nrmf_jax.cli import main
from nrmf_jax.files.relay import relayed
from nrmf_jax.io import feeds
from nrmf_jax.io.film import Film
from nrmf_jax.io.vmc import VmcSender, split_address
from nrmf_jax.viz._preview import Preview

WALK = walk(40, 25.0)
# Unity's HumanBodyBones, in the order of our joints.
BONES = """Hips LeftUpperLeg RightUpperLeg Spine LeftLowerLeg RightLowerLeg Chest LeftFoot RightFoot UpperChest LeftToes
RightToes Neck LeftShoulder RightShoulder Head LeftUpperArm RightUpperArm LeftLowerArm RightLowerArm LeftHand
RightHand""".split()  # noqa: SIM905


@pytest.fixture
def listener():
    """Its `port`, and `frames()`: the messages so far, by frame and then by bone or address."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        datagrams = []
        thread = threading.Thread(target=lambda: datagrams.extend(iter(lambda: receiver.recv(2048), b"")), daemon=True)
        thread.start()

        def frames():
            receiver.sendto(b"", receiver.getsockname())
            thread.join()
            found = [{}]
            for message in (each.message for datagram in datagrams for each in OscPacket(datagram).messages):
                is_bone = message.address == "/VMC/Ext/Bone/Pos"
                found[-1][message.params[0] if is_bone else message.address] = message.params[is_bone:]
                found += [{}] * (message.address == "/VMC/Ext/T")
            return found[:-1]

        yield types.SimpleNamespace(port=receiver.getsockname()[1], frames=frames)


def in_unity(frame):
    """The joints' places, as a receiver composes them."""
    turns, places = [], []
    for bone, parent in zip(BONES, human.PARENTS, strict=True):
        place, turn = np.array(frame[bone][:3]), Rotation.from_quat(frame[bone][3:])
        places.append(places[parent] + turns[parent].apply(place) if turns else place)
        turns.append(turns[parent] * turn if turns else turn)
    return np.array(places)


def test_a_receiver_gets_the_pose_on_unitys_axes(listener):
    with contextlib.closing(VmcSender(str(listener.port))) as sender:
        for frame in (0, 9):
            one = {"rotations": WALK.rotations[frame, None], "translation": WALK.translation[frame, None]}
            sender.send(frame / 25, dataclasses.replace(WALK, **one))
        sender.send(0.5, None)
    _, later, lost = listener.frames()
    np.testing.assert_allclose(in_unity(later), joints_of(WALK)[9] * [-1, 1, 1], atol=1e-5)
    assert later["/VMC/Ext/Root/Pos"] == ["root", 0, 0, 0, 0, 0, 0, 1] and later["/VMC/Ext/OK"] == [1, 3, 0, 1]
    assert lost == {"/VMC/Ext/OK": [1, 3, 0, 0], "/VMC/Ext/T": [0.5]}


def test_an_address_is_loopback_unless_it_names_a_host():
    assert split_address("9000") == ("127.0.0.1", 9000) and split_address("[::1]:9000") == ("::1", 9000)
    assert split_address("localhost") == ("localhost", 39539)
    for wrong in ("", "0", "70000", ":9000", "localhost:", "localhost:x", "::1"):
        with pytest.raises(InputError, match="`send`"):
            split_address(wrong)


def test_a_slow_stage_gets_the_newest_item_or_else_all_of_them():
    done = threading.Event()

    def items():
        yield from range(100)
        done.set()
        raise InputError("the end")

    with relayed(items(), dropping=True) as newest, pytest.raises(InputError, match="the end"):
        done.wait()
        assert next(newest) == 99
        next(newest)
    with relayed(range(100), dropping=False) as every:
        assert list(every) == list(range(100))


@pytest.fixture
def clock(monkeypatch):
    fake = types.SimpleNamespace(now=100.0, monotonic=lambda: fake.now)
    fake.sleep = lambda seconds: setattr(fake, "now", fake.now + seconds)
    monkeypatch.setattr(feeds, "time", fake)
    return fake


@pytest.mark.parametrize("decoding", [0.01, 0.1])
def test_a_video_plays_at_its_own_rate_however_slowly_it_decodes(clock, monkeypatch, tmp_path, decoding):
    def frames(start=0):
        for number in range(start, 500):
            clock.sleep(decoding)
            yield number, None

    monkeypatch.setattr(feeds, "open_film", lambda _: Film((4, 4), 25.0, np.arange(500), frames))
    with feeds.open_feed(tmp_path, realtime=True) as feed:
        lags = [clock.now - 100 - number / 25 for number, _ in feed.frames()]
    assert min(lags) > -1e-6 and max(lags) < 0.7 and (len(lags) == 500) == (decoding < 1 / 25)


@pytest.mark.parametrize("rate", [15, 30, 60])
def test_a_cameras_frames_are_numbered_by_the_clock_whatever_rate_it_states(clock, monkeypatch, rate):
    def read():
        clock.sleep(1 / rate)
        return clock.now < 104, np.zeros((3, 4, 3), np.uint8)

    released, numbers = [], []
    capture = types.SimpleNamespace(read=read, set=lambda *_: 0, get=lambda _: 30.0, release=lambda: released.append(1))
    cv2 = types.SimpleNamespace(VideoCapture=lambda _: capture, CAP_PROP_BUFFERSIZE=0, CAP_PROP_FPS=0)
    monkeypatch.setattr(feeds, "video_extra", lambda _: cv2)
    with pytest.raises(InputError, match="camera 2: stopped"), feeds.open_feed(2, realtime=True) as feed:
        numbers.extend(number for number, _ in feed.frames())
    assert released and abs(numbers[-1] - 117) < 6 and set(np.diff(numbers)) == {2 if rate == 15 else 1}


def test_the_preview_is_served_only_with_its_key():
    cv2 = pytest.importorskip("cv2", reason="needs the extra `video`")
    with contextlib.closing(Preview()) as preview:
        url = urlsplit(preview.url)

        def get(path):
            connection = http.client.HTTPConnection(url.hostname, url.port, timeout=30)
            connection.request("GET", path)
            return connection.getresponse()

        assert get("/").status == get("/frames").status == 404 and b'src="frames"' in get(url.path).read()
        preview.show(np.full((48, 64, 3), (200, 100, 0), np.uint8))
        stream = get(f"{url.path}frames")
        length = int(b"".join(iter(stream.readline, b"\r\n")).split()[-1])
        image = cv2.imdecode(np.frombuffer(stream.read(length), np.uint8), cv2.IMREAD_COLOR)
    assert image.shape == (48, 64, 3) and np.abs(image - np.array([200, 100, 0])).max() < 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [("", "no such file"), ("-o take.txt", "cannot write"), ("--seconds 0", "--seconds"), ("--send 0", "--send")],
)
def test_bad_input_is_refused_in_one_line(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    assert main(f"live absent.mp4 {arguments} {'' if 'send' in arguments else '--send none'}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_video_is_tracked_sent_and_recorded(prior, listener, tmp_path, capsys):
    pytest.importorskip("ai_edge_litert", reason="needs the extra `video`")
    from nrmf_jax.io.video_file import video_writer
    from tools.lifter import studio

    clip, take, rng = tmp_path / "walk.mp4", tmp_path / "walk.npz", np.random.default_rng(1)
    camera = dataclasses.replace(camera_at([2.6, 1.4, 3.6], (0, 0.9, 1)), matrix=guess_camera((480, 400), 480).matrix)
    studio.record(clip, [(WALK, studio.dress(nrmf_jax.load_body(), WALK.skeleton, rng))], camera, rng, fps=25)
    assert main(f"live {clip} -o {take} --send {listener.port} --focal 480 --no-realtime".split()) == 0
    assert "40 frames, of which 0 were dropped" in capsys.readouterr().out

    frames, joints, truth = listener.frames(), joints_of(nrmf_jax.read_take(take).motion), joints_of(WALK)
    np.testing.assert_allclose([frame["/VMC/Ext/T"][0] for frame in frames], np.arange(40) / 25, atol=1e-6)
    sent = in_unity(frames[-1]) * [-1, 1, 1]
    np.testing.assert_allclose(sent - sent[0], joints[-1] - joints[-1, 0], atol=1e-3)
    limbs = keypoints.LIMB_JOINTS
    assert metrics.mpjpe(joints[10:, limbs], truth[10:, limbs], align="procrustes") < 0.06
    assert abs(np.median(joints[..., 1].min(1))) < 0.05 and np.abs(joints[10:, 15, 1] - truth[10:, 15, 1]).max() < 0.15
    travel, true_travel = (np.linalg.norm(each[-1, 0] - each[10, 0]) for each in (joints, truth))
    assert abs(travel / true_travel - 1) < 0.25

    # Played at its own rate, it still lasts as long, whatever is dropped.
    summary = nrmf_jax.track_video(prior, clip, output=take, seconds=1.2)
    assert summary.frames == nrmf_jax.read_take(take).motion.frames and 15 < summary.frames <= 30

    with video_writer(empty := tmp_path / "empty.mp4", (64, 48), 25.0) as write:
        for _ in range(5):
            write(np.zeros((48, 64, 3), np.uint8))
    with pytest.raises(InputError, match="no person"):
        nrmf_jax.track_video(prior, empty, output=tmp_path / "empty.bvh", realtime=False)
    assert not (tmp_path / "empty.bvh").exists()
