"""Videos are read as a player shows them. Each frame of those that the tests write shows its own index."""

import struct
from fractions import Fraction

import numpy as np
import pytest
from PIL import Image

from nrmf_jax import InputError
from nrmf_jax.io.video_file import open_film, video_writer

av = pytest.importorskip("av", reason="needs the extra `video`")
WIDTH, HEIGHT, CLOCK = 128, 48, 90_000


def picture(index):
    """Eight bars that spell the index, over noise that gives the file some size."""
    image = np.random.default_rng(index).integers(100, 156, (HEIGHT, WIDTH, 3), np.uint8)
    image[:32] = 255 * np.unpackbits(np.uint8([index])).repeat(WIDTH // 8)[:, None]
    return image


def index_of(image):
    return int(np.packbits(image[8, image.shape[1] // 16 :: image.shape[1] // 8, 1][:8] > 128)[0])


def write(path, seconds, *, codec="libx264", audio=0.0, aspect=1, muxer=None, encoder=None, draw=picture):
    with av.open(str(path), "w", container_options=muxer or {}) as container:
        stream = container.add_stream(codec, 30, encoder or {}, width=WIDTH, height=HEIGHT, pix_fmt="yuv420p")
        tick = Fraction(1, CLOCK if codec == "libx264" and path.suffix != ".avi" else 30)
        stream.codec_context.time_base = tick
        stream.codec_context.sample_aspect_ratio = Fraction(aspect)
        sound = container.add_stream("aac", 8000, layout="mono") if audio else None
        for index, time in enumerate(seconds):
            frame = av.VideoFrame.from_ndarray(draw(index), "bgr24")
            frame.pts, frame.time_base = round(time / tick), tick
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, int(8000 * audio)), "f"), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            container.mux([*sound.encode(silence), *sound.encode()])
    return path


def shown(path):
    """The index in each frame, by the frame's number."""
    return {number: index_of(image) for number, image in open_film(path).frames()}


def patch(path, box, offset, content):
    data = path.read_bytes()
    at = data.rindex(box) + offset
    path.write_bytes(data[:at] + content + data[at + len(content) :])


TIMINGS = {
    "regular": np.arange(60),
    "one dropped": np.delete(np.arange(60), 21),
    "every fifth dropped": np.flatnonzero(np.arange(60) % 5 != 3),
    "30 then 15": np.r_[0:30, 30:90:2],
    "mostly 10": np.r_[0:150:3, 150:165],
    "a pause": np.r_[0:20, 80:100],
}


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".mts", ".avi"])
@pytest.mark.parametrize("timing", TIMINGS)
def test_every_frame_is_kept_at_its_time(tmp_path, timing, suffix):
    numbers = TIMINGS[timing]
    encoder = {"bf": "0"} if suffix == ".avi" and timing != "regular" else {}  # AVI cannot time reordered frames.
    film = open_film(path := write(tmp_path / f"a{suffix}", numbers / 30, encoder=encoder))
    assert (film.fps, film.count, film.numbers.tolist()) == (30, numbers[-1] + 1, numbers.tolist())
    assert shown(path) == {number: index for index, number in enumerate(numbers)}


@pytest.mark.parametrize(("name", "codec"), [("a.mpg", "mpeg2video"), ("a.wmv", "wmv2"), ("a.webm", "libvpx")])
def test_other_containers_are_read_whole(tmp_path, name, codec):
    path = write(tmp_path / name, np.arange(40) / 30, codec=codec)
    assert open_film(path).fps == 30 and shown(path) == {n: n for n in range(40)}


@pytest.mark.parametrize("rate", [24, 30000 / 1001, 59.5, 240])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
def test_jitter_in_the_timestamps_loses_no_frame(tmp_path, rate, suffix):
    seconds = (np.arange(200) + np.random.default_rng(0).uniform(0, 0.3, 200)) / rate
    path = write(tmp_path / f"a{suffix}", seconds)
    assert open_film(path).fps == pytest.approx(rate, rel=0.005) and shown(path) == {n: n for n in range(200)}


def test_rates_that_are_no_multiples_keep_their_frames_near_their_times(tmp_path):
    seconds = np.r_[np.arange(72) / 24, 3 + np.arange(30) / 30]
    film = open_film(write(tmp_path / "a.mp4", seconds))
    assert film.fps == pytest.approx(30, rel=0.02) and len(list(film.frames())) == len(seconds)
    assert np.abs(film.numbers - seconds * film.fps).max() < 0.7


def test_an_edit_list_hides_the_frames_before_and_after_it(tmp_path):
    path = write(tmp_path / "a.mp4", np.arange(-25, 95) / 30, encoder={"g": "20"})
    assert shown(path) == {n: n + 25 for n in range(95)}
    scale = struct.unpack_from(">I", data := path.read_bytes(), data.rindex(b"mvhd") + 16)[0]
    patch(path, b"elst", 12, struct.pack(">I", scale))  # one second
    assert shown(path) == {n: n + 25 for n in range(30)}


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".mts"])
def test_longer_audio_and_a_late_start_do_not_make_a_video_short(tmp_path, suffix):
    assert shown(write(tmp_path / f"a{suffix}", 1 + np.arange(30) / 30, audio=4)) == {n: n for n in range(30)}


def test_mpeg_recordings_that_were_joined_play_one_after_the_other(tmp_path):
    path = write(tmp_path / "a.mts", np.arange(30) / 30)
    path.write_bytes(2 * path.read_bytes())
    assert shown(path) == {n: n % 30 for n in range(60)}


@pytest.mark.parametrize(
    ("name", "flags"), [("a.mp4", ""), ("a.mp4", "faststart"), ("a.mov", "empty_moov"), ("a.mkv", ""), ("a.avi", "")]
)
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.8])
def test_a_file_that_is_cut_is_refused_on_opening(tmp_path, name, flags, kept):
    path = write(tmp_path / name, np.arange(120) / 30, muxer={"movflags": flags} if flags else None)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name}: cut short"):
        open_film(path)


def test_a_download_that_ends_in_zeros_is_refused_when_they_are_reached(tmp_path):
    data = (path := write(tmp_path / "a.mp4", np.arange(120) / 30, muxer={"movflags": "faststart"})).read_bytes()
    path.write_bytes(data[: len(data) // 2].ljust(len(data), b"\0"))
    with pytest.raises(InputError, match=r"cut short after \d+ of its 120 frames"):
        shown(path)


@pytest.mark.parametrize(
    ("matrix", "change"),
    [
        ((0, 1, -1, 0), lambda image: np.rot90(image, -1)),
        ((0, -1, 1, 0), np.rot90),
        ((-1, 0, 0, -1), lambda image: np.rot90(image, 2)),
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((0, 1, 1, 0), lambda image: np.fliplr(np.rot90(image, -1))),
        ((0, -1, -1, 0), lambda image: np.fliplr(np.rot90(image))),
    ],
)
def test_pixels_are_made_square_and_then_the_display_matrix_is_applied(tmp_path, matrix, change):
    path = write(tmp_path / "a.mp4", [0, 0.1], aspect="3/2", draw=lambda _: picture(0b11010010))
    _, plain = next(open_film(path).frames())
    assert plain.shape == (HEIGHT, 192, 3) and index_of(plain) == 0b11010010
    a, b, c, d = (value << 16 for value in matrix)
    patch(path, b"tkhd", 44, struct.pack(">9i", a, b, 0, c, d, 0, 0, 0, 1 << 30))
    film = open_film(path)
    np.testing.assert_array_equal(next(film.frames())[1], change(plain))
    assert film.size == change(plain).shape[1::-1]


def test_interlaced_video_has_no_combs(tmp_path):
    def fields(index):
        """A bar that moves 4 pixels from one field to the next."""
        left = 8 * index + 4 * (np.arange(HEIGHT) % 2)[:, None]
        return np.uint8(255 * (np.abs(np.arange(WIDTH) - left - 20) < 10))[..., None].repeat(3, -1)

    encoder = {"flags": "+ildct+ilme", "x264-params": "tff=1", "crf": "8"}
    film = open_film(write(tmp_path / "a.mts", np.arange(10) / 25, encoder=encoder, draw=fields))
    images = dict(film.frames())
    assert film.fps == 25 and list(images) == list(range(10))
    assert np.abs(np.diff(images[5].astype(int), axis=0)).mean() < 1 < np.abs(np.diff(fields(5) / 1, axis=0)).mean() / 9


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "h264"), ("a.mov", "h264"), ("a.webm", "vp9"), ("a.avi", "mjpeg")]
)
@pytest.mark.parametrize("fps", [0.5, 30000 / 1001, 839 / 7, 480])
def test_videos_are_written_at_any_rate_and_size(tmp_path, name, codec, fps):
    with video_writer(tmp_path / name, (WIDTH, HEIGHT - 1), fps) as add:
        for index in range(40):
            add(picture(index)[:-1])
    with av.open(str(tmp_path / name)) as container:
        assert container.streams.video[0].codec_context.name == codec
        assert [index_of(frame.to_ndarray(format="bgr24")) for frame in container.decode()] == list(range(40))
    assert open_film(tmp_path / name).fps == pytest.approx(fps, rel=0.005)


@pytest.mark.parametrize(
    ("name", "dtype", "white"), [("a.png", "u2", 65535), ("a.tif", "u2", 65535), ("a.tif", "f", 1)]
)
def test_a_deep_grey_photo_keeps_its_shades(tmp_path, name, dtype, white):
    Image.fromarray(np.linspace(0, white, 256).astype(dtype)[None]).save(tmp_path / name)
    ((_, image),) = open_film(tmp_path / name).frames()
    np.testing.assert_array_equal(image[0], np.arange(256)[:, None].repeat(3, 1))


def test_a_heic_photo_is_refused_with_what_to_do(tmp_path):
    (tmp_path / "a.HEIC").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    with pytest.raises(InputError, match=r"a\.HEIC: HEIC .* export it as JPEG"):
        open_film(tmp_path / "a.HEIC")


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.mts", "joined.mts", "a.avi"])
def test_decoding_can_begin_at_any_frame(tmp_path, name):
    path = write(tmp_path / name, np.arange(-5 * name.endswith("mp4"), 100) / 30, encoder={"g": "25"})
    path.write_bytes(path.read_bytes() * (1 + name.startswith("joined")))
    film, whole = open_film(path), list(shown(path).items())
    for start in (1, 24, 25, 61, 99):
        assert [(number, index_of(image)) for number, image in film.frames(start)] == whole[start:]


@pytest.mark.parametrize("value", [(1, b"26"), (21, b"\x1a"), (23, struct.pack(">f", 26))])
def test_an_iphones_lens_is_read_from_its_track(tmp_path, value):
    def box(kind, *parts):
        return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)

    path = write(tmp_path / "a.mov", [0, 0.1])
    assert open_film(path).focal is None
    names = (b"com.apple.quicktime.camera." + name for name in (b"lens_model", b"focal_length.35mm_equivalent"))
    values = (box(b"data", struct.pack(">II", kind, 0), content) for kind, content in ((1, b"13 wide"), value))
    meta = box(
        b"meta",
        box(b"hdlr", bytes(8), b"mdta", bytes(14)),
        box(b"keys", struct.pack(">II", 0, 2), *(box(b"mdta", name) for name in names)),
        box(b"ilst", *(box(struct.pack(">I", place), data) for place, data in enumerate(values, 1))),
    )
    data = bytearray(path.read_bytes())
    for kind in (b"moov", b"trak"):
        at = data.rindex(kind) - 4
        end = at + struct.unpack_from(">I", data, at)[0]
        struct.pack_into(">I", data, at, end - at + len(meta))
    path.write_bytes(data[:end] + meta + data[end:])
    assert open_film(path).focal == pytest.approx(WIDTH * 26 / 34.6, rel=0.01)
