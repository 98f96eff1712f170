"""Pictures of the shipped body that a detector takes for a person: random clothes, light and rooms."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from nrmf_jax.body import human
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.body.skins import vertex_normals
from nrmf_jax.io.video_file import video_writer
from nrmf_jax.viz._raster import rasterise

Image = UInt8[np.ndarray, "height width 3"]  # blue, green, red
_PALE, _DARK = np.array([178, 198, 240]), np.array([36, 52, 88])  # skin
_HAIR = np.array([[20, 20, 22], [25, 40, 70], [40, 70, 120], [100, 165, 200], [170, 170, 170]])
_HALL = np.array([[-7.0, 0, -7], [7, 4, 7]])  # its corners, in metres
_WALL = 768  # pixels along a side of its walls' pictures
_NEAREST = 0.2  # metres in front of the camera


class Actor(NamedTuple):
    """A dressed mesh at rest, and the light on it in the camera's frame."""

    vertices: Float[np.ndarray, "vertices 3"]
    faces: np.ndarray
    weights: Float[np.ndarray, "vertices 22"]
    pivots: Float[np.ndarray, "22 3"]
    colours: Float[np.ndarray, "vertices 3"]
    light: Float[np.ndarray, "3"]
    ambient: float

    def pose(self, joints: Float[np.ndarray, "22 3"], matrices: Float[np.ndarray, "22 3 3"]) -> np.ndarray:
        """Its vertices."""
        shifts = joints - (matrices @ self.pivots[..., None])[..., 0]
        blended = (self.weights @ np.dstack([matrices, shifts]).reshape(-1, 12).astype("f")).reshape(-1, 3, 4)
        return np.einsum("vxy,vy->vx", blended[..., :3], self.vertices) + blended[..., 3]


def dress(body: BodyModel, skeleton: Skeleton, rng: np.random.Generator) -> Actor:
    """A random build on these bones, in random clothes."""
    body = body.fold(len(human.NAMES))
    vertices, pivots = body.rest(np.float32(rng.normal(0, 0.8, body.num_betas)), np.asarray(skeleton.offsets))
    (x, y, z), at = body.template.T, dict(zip(human.NAMES, body.joint_template, strict=True))
    side, (_, neck, _), (_, up, ahead) = np.abs(x), at["neck"], body.template.T - at["head"][:, None]
    on_arm = body.weights[:, human.indices("shoulder", "elbow", "wrist")].sum(1) > 0.5
    waist, ankle = at["pelvis"][1] + rng.uniform(-0.1, 0.12), at["left_ankle"][1]
    cuff, hem = rng.choice([0.17, 0.33, 0.45, 0.63]), ankle + rng.choice([0.03, 0.03, 0.25, 0.45, 0.62])
    shirt = np.where(on_arm, side < cuff, (y > waist) & (y < neck - 0.01)) & (rng.random() > 0.06)
    trousers, shoes = ~on_arm & (y <= waist) & (y > hem), (y < ankle + 0.02) & (rng.random() > 0.12)
    head = ~on_arm & (y > neck)
    hair = head & ((up > rng.uniform(0.1, 0.125)) | ((ahead < -0.01) & (up > rng.uniform(-0.09, 0.04))))
    face, skin = head & (ahead > 0.05), _DARK + rng.uniform(0, 1) ** 0.7 * (_PALE - _DARK)
    eyes = face & (np.hypot((side - 0.032) / 1.6, up - 0.058) < 0.012)
    mouth = face & (side < 0.025) & (np.abs(up + 0.008) < 0.009)

    def cloth() -> np.ndarray:
        wave = np.sin(body.template @ rng.normal(0, 30, 3))[:, None] > rng.uniform(0, 0.7)
        return np.where(wave & (rng.random() < 0.25), _colour(rng), _colour(rng)) * rng.normal(1, 0.04, (len(z), 1))

    top = cloth()
    bottom = top if rng.random() < 0.12 else cloth()
    parts = [hair, eyes, mouth, shoes, shirt, trousers]
    paints = [rng.choice(_HAIR), 0.2 * skin, skin * [0.55, 0.5, 0.8], _colour(rng), top, bottom]
    colours = np.select([part[:, None] for part in parts], paints, skin) * rng.normal(1, 0.05, 3)
    loose = np.array([shirt, trousers, hair, shoes]).T @ (rng.uniform(0, 1, 4) ** 2 * [0.025, 0.025, 0.02, 0.012])
    vertices = np.float32(vertices + loose[:, None] * vertex_normals(vertices, body.faces))
    light = rng.normal([0, -0.8, -0.7], 0.6)
    light /= np.linalg.norm(light)
    return Actor(vertices, body.faces, body.weights, pivots, np.float32(colours), light, rng.uniform(0.35, 0.85))


def room(width: int, height: int, rng: np.random.Generator) -> Image:
    """A wall with clutter, over a floor that may be tiled."""
    blotches = rng.normal(0, rng.uniform(0, 30), (*rng.integers(2, 24, 2), 3))
    picture = _colour(rng) + cv2.resize(blotches, (width, height), interpolation=cv2.INTER_CUBIC)
    horizon, (rows, columns) = rng.uniform(-0.3, 0.7) * height, np.ogrid[:height, :width]
    below, tile = np.maximum(rows - horizon, 1), rng.uniform(2, 12)
    tiles = np.sin(tile * (columns - width / 2) / below) * np.sin(2 * tile * height / below) > 0
    floor = _colour(rng) + rng.choice([0, 12, 40]) * tiles[..., None]
    picture = np.where(below[..., None] > 0.12 * height, floor, picture).clip(0, 255).astype(np.uint8)
    for _ in range(rng.integers(0, 14)):
        start = rng.uniform(0, 1, 2) * [width, height]
        ends = [tuple(point.astype(int).tolist()) for point in (start, start + rng.normal(0, 0.15 * width, 2))]
        cv2.rectangle(picture, *ends, _colour(rng).tolist(), int(rng.choice([-1, -1, 1, 3])))
    return picture


def hall(rng: np.random.Generator) -> Image:
    """Cluttered pictures for the six sides of a box, one below the other."""
    walls = np.concatenate([room(_WALL, _WALL, rng) for _ in range(6)])
    for _ in range(rng.integers(100, 900)):
        start = rng.uniform(0, 1, 2) * [_WALL, 6 * _WALL]
        ends = [tuple(point.astype(int).tolist()) for point in (start, start + rng.normal(0, [12, 30]))]
        cv2.rectangle(walls, *ends, _colour(rng).tolist(), -1)
    return cv2.GaussianBlur(walls, (0, 0), 0.8)


def in_hall(walls: Image, matrix: np.ndarray, rotation: np.ndarray, translation: np.ndarray) -> Image:
    """What a camera sees of a `hall`: a ray is cast through each pixel."""
    rows, columns = np.mgrid[: round(2 * matrix[1, 2]), : round(2 * matrix[0, 2])] + 0.5
    rays = np.dstack([columns, rows, np.ones_like(rows)]) @ (np.linalg.inv(matrix).T @ rotation) + 1e-9
    centre = -translation @ rotation
    distances = (np.where(rays > 0, _HALL[1], _HALL[0]) - centre) / rays
    axis = distances.argmin(-1, keepdims=True)
    hits = (centre + rays * np.take_along_axis(distances, axis, -1) - _HALL[0]) / np.ptp(_HALL, axis=0)
    across, down = np.moveaxis(np.take_along_axis(hits, np.array([[2, 1], [0, 2], [0, 1]])[axis[..., 0]], -1), -1, 0)
    side = (2 * axis + (np.take_along_axis(rays, axis, -1) > 0))[..., 0]
    places = np.dstack([across * (_WALL - 1), (1 - down) * (_WALL - 1) + side * _WALL])
    return cv2.remap(walls, places.astype(np.float32), None, cv2.INTER_LINEAR)


def draw(picture: Image, actor: Actor, vertices: Float[np.ndarray, "vertices 3"], focal: float) -> None:
    """Paint an actor whose vertices are in the frame of a camera that looks through the picture's middle."""
    (height, width, _), depth = picture.shape, np.where(vertices[:, 2:] > _NEAREST, vertices[:, 2:], np.nan)
    points = np.hstack([focal * vertices[:, :2] / depth + [width / 2, height / 2], depth])
    pixels, corners, shares = rasterise(points, actor.faces, width, height)
    lit = actor.ambient + (1.15 - actor.ambient) * (vertex_normals(vertices, actor.faces) @ actor.light).clip(0)
    colours = (actor.colours * lit[:, None]).clip(0, 254).astype("f")
    picture.reshape(-1, 3)[pixels] = (shares[:, None] @ colours[corners])[:, 0]


def record(
    path: Path, takes: Sequence[tuple[Motion, Actor]], camera: Camera, rng: np.random.Generator, *, fps: float = 30.0
) -> None:
    """Write a video. Actors are absent where their path is NaN, and the later ones in front.

    A camera with one pose has a flat backdrop, and one with a pose for each frame stands in a `hall`.
    """
    (focal, _, x), (_, _, y), _ = camera.matrix
    backdrop, played = room(round(2 * x), round(2 * y), rng), [(*world_frames(take), actor) for take, actor in takes]
    poses = camera.extrinsics(takes[0][0].frames)
    walls = hall(rng) if camera.rotation.ndim == 3 else None
    with video_writer(path, backdrop.shape[1::-1], fps) as write:
        for frame in range(takes[0][0].frames):
            rotation, translation = poses[frame, :, :3], poses[frame, :, 3]
            picture = backdrop.copy() if walls is None else in_hall(walls, camera.matrix, rotation, translation)
            for joints, matrices, actor in played:
                if np.isfinite(joints[frame]).all():
                    seen = joints[frame] @ rotation.T + translation, rotation @ matrices[frame]
                    draw(picture, actor, actor.pose(*seen), focal)
            write(cv2.GaussianBlur(picture, (3, 3), 0.6))


def _colour(rng: np.random.Generator) -> Float[np.ndarray, "3"]:
    """Mostly dull, as clothes and walls are."""
    return (rng.uniform(10, 235) + rng.normal(0, rng.choice([6, 25, 70]), 3)).clip(0, 255)
