"""A small z-buffer renderer in NumPy, so that pictures need no display or graphics driver."""

import functools

import numpy as np
from jaxtyping import Float, Int
from PIL import Image, ImageFilter

from nrmf_jax.body.skins import vertex_normals
from nrmf_jax.viz._scene import DISTANCE, PITCH, Figure

_SUPERSAMPLING = 2
_KEY = np.array([-0.45, 0.6, 0.66])


def draw(figure: Figure, time: float, width: int, height: int) -> Image.Image:
    """The figure over its shadow on a chequered floor."""
    frame, framing = figure.frame(time), figure.framing
    target, axes = framing.targets[frame], _axes(framing.yaw)
    vertices = (figure.skin.pose(figure.positions[frame], figure.matrices[frame]) - target) / framing.size
    floor, faces = (framing.floor - target[1]) / framing.size, figure.skin.faces

    cast = np.array([0.35, 0, -0.25]) @ _axes(framing.yaw, pitch=0) - [0, 1, 0]
    flat = vertices + (vertices[:, [1]] - floor) * cast
    shadow = np.zeros(height * width, np.uint8)
    shadow[rasterise(_project(flat @ axes.T, width, height), faces, width, height)[0]] = 44
    mask = Image.fromarray(shadow.reshape(height, width)).filter(ImageFilter.GaussianBlur(height / 220))
    picture = _floor(framing.yaw, framing.size, target, floor, width, height)
    picture.paste((40, 48, 70), mask=mask)

    width, height, seen = _SUPERSAMPLING * width, _SUPERSAMPLING * height, vertices @ axes.T
    pixels, corners, shares = rasterise(_project(seen, width, height), faces, width, height)
    paint = figure.paint[min(frame, len(figure.paint) - 1)][figure.skin.joints]
    colours = _shade(vertex_normals(seen, faces), np.einsum("vk,vkc->vc", figure.skin.weights, paint))
    layer = np.zeros((height * width, 4), np.uint8)
    layer[pixels, :3], layer[pixels, 3] = np.einsum("pk,pkc->pc", shares, colours[corners]), 255
    body = Image.fromarray(layer.reshape(height, width, 4)).reduce(_SUPERSAMPLING)
    picture.paste(body, mask=body)
    return picture


def _axes(yaw: float, pitch: float = PITCH) -> Float[np.ndarray, "3 3"]:
    """The camera's right, up and backward directions, as rows."""
    right = np.array([np.cos(yaw), 0, -np.sin(yaw)])
    back = np.array([np.sin(yaw) * np.cos(pitch), np.sin(pitch), np.cos(yaw) * np.cos(pitch)])
    return np.array([right, np.cross(back, right), back])


def _project(points: Float[np.ndarray, "n 3"], width: int, height: int) -> Float[np.ndarray, "n 3"]:
    """Column, row and depth; NaN for what is at or behind the camera."""
    depth = np.where(points[:, 2] < 0.8 * DISTANCE, DISTANCE - points[:, 2], np.nan)
    scale = height * DISTANCE / depth
    return np.stack([(width - 1) / 2 + points[:, 0] * scale, (height - 1) / 2 - points[:, 1] * scale, depth], 1)


def rasterise(
    points: Float[np.ndarray, "n 3"], faces: Int[np.ndarray, "faces 3"], width: int, height: int
) -> tuple[Int[np.ndarray, " pixels"], Int[np.ndarray, "pixels 3"], Float[np.ndarray, "pixels 3"]]:
    """Each covered pixel's flat index, the corners of the nearest front face there, and their barycentric shares."""
    x, y, depth = points.T.astype(np.float32)[:, faces.T]
    area = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
    left, top = np.ceil(x.min(0)).clip(0), np.ceil(y.min(0)).clip(0)
    wide, tall = (
        np.floor(x.max(0)).clip(None, width - 1) - left + 1,
        np.floor(y.max(0)).clip(None, height - 1) - top + 1,
    )
    front = np.flatnonzero((area < 0) & (wide > 0) & (tall > 0))

    # Every pixel of every front face's bounding box is a candidate.
    counts = (wide * tall)[front].astype(int)
    face = front.repeat(counts)
    down, across = np.divmod(np.arange(len(face)) - (np.cumsum(counts) - counts).repeat(counts), wide[face].astype(int))
    column, row = left[face] + across.astype(np.float32), top[face] + down.astype(np.float32)
    dx, dy = x.take(face, 1) - column, y.take(face, 1) - row
    shares = (dx[[1, 2, 0]] * dy[[2, 0, 1]] - dx[[2, 0, 1]] * dy[[1, 2, 0]]) / area[face]
    inside = np.flatnonzero(shares.min(0) >= 0)
    face, shares, pixels = (
        face[inside],
        shares.take(inside, 1),
        row[inside].astype(int) * width + column[inside].astype(int),
    )

    depths, nearest = (shares * depth.take(face, 1)).sum(0), np.full(width * height, np.inf, np.float32)
    np.minimum.at(nearest, pixels, depths)
    visible = np.flatnonzero(depths == nearest[pixels])
    return pixels[visible], faces[face[visible]], shares.T[visible]


def _shade(normals: Float[np.ndarray, "n 3"], colour: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 3"]:
    """A wrapped key light and a soft highlight, in the camera's frame. The page's shader does the same."""
    key = (normals @ _KEY)[:, None].clip(-1, 1) / 2 + 0.5
    return (colour * (0.36 + 0.62 * key**2 + 0.08 * normals[:, [2]]) + 34 * key**24).clip(0, 254).astype(np.float32)


@functools.lru_cache(8)
def _rays(yaw: float, width: int, height: int) -> Float[np.ndarray, "3 height width"]:
    rows, columns = np.mgrid[:height, :width]
    local = [(columns - (width - 1) / 2) / height, ((height - 1) / 2 - rows) / height, np.full(rows.shape, -DISTANCE)]
    return np.tensordot(_axes(yaw).T, np.array(local), 1).astype(np.float32)


def _floor(yaw: float, size: float, target: np.ndarray, floor: float, width: int, height: int) -> Image.Image:
    rays, eye = _rays(yaw, width, height), (DISTANCE * _axes(yaw)[2]).tolist()
    reach = float(floor - eye[1]) / np.minimum(rays[1], -1e-6)
    x, z = eye[0] + reach * rays[0], eye[2] + reach * rays[2]
    fade = np.exp(-0.9 * (x**2 + z**2))
    waves = np.pi / tile(size)
    chequer = np.sin(waves * (size * x + float(target[0]))) * np.sin(waves * (size * z + float(target[2])))
    mask = fade * (34 + 10 * (chequer * (height / 24)).clip(-1, 1))
    picture = Image.new("RGB", (width, height), "white")
    picture.paste((70, 90, 130), mask=Image.fromarray(mask.astype(np.uint8)))
    return picture


def tile(size: float) -> float:
    """The side of a floor tile in metres: a half for a human, and halved or doubled for other sizes."""
    return float(2 ** np.round(np.log2(size / 4.4)))
