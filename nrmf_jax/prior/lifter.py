"""The lifter: a small network from a detector's keypoints to rough 3D points and gravity, where fits to video start.

It sees a frame and four of its neighbours through a virtual camera that looks straight at the person, so it needs
neither the focal length nor the place in the image. Of BlazePose, whose errors it has learned, it also reads the scores
and the world landmarks.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.body import human, keypoints
from nrmf_jax.prior.temporal import unit_rms
from nrmf_jax.programs import program

TAPS = np.array([0, -10, -5, 5, 10])  # frames at 30 fps
JOINTS = len(human.NAMES)
POINTS = JOINTS + len(keypoints.NAMES)
MIRROR = np.concatenate([human.MIRROR, JOINTS + keypoints.MIRROR])
FLIP = np.array([-1, 1, 1], np.float32)
LIMBS = 1.33  # metres of thigh, shin, upper arm and forearm: one camera cannot see size, so all bodies get these
_INPUTS = len(TAPS) * len(keypoints.NAMES) * 7
_OUTPUTS = POINTS * 5 + 3
_WINDOW = 256  # frames that the network takes at once


class Seen(NamedTuple):
    """One view of the keypoints, on any axes. What a detector does not give is zeros.

    Attributes:
      rays: The direction of each, from the camera.
      landmarks: BlazePose's world landmarks, in metres from the hips.
      scores: BlazePose's, from 0 to 1.
    """

    rays: Float[Array, "*batch 25 3"]
    landmarks: Float[Array, "*batch 25 3"]
    scores: Float[Array, "*batch 25"]

    def mirrored(self) -> "Seen":
        """With X negated, and left and right exchanged."""
        flip = FLIP.reshape(*[1] * (self.rays.ndim - 1), 3)
        rays, landmarks = (each[..., keypoints.MIRROR, :] * flip for each in (self.rays, self.landmarks))
        return Seen(rays, landmarks, self.scores[..., keypoints.MIRROR])


class Lifted(NamedTuple):
    """A body about the middle of its trunk: the joints, then the keypoints.

    Attributes:
      spread: The error to expect across the line of sight, and along it.
      sight: That line's direction.
    """

    points: Float[Array, "frames points 3"]
    spread: Float[Array, "frames points 2"]
    sight: Float[Array, "frames 3"]
    up: Float[Array, "frames 3"]


Clip = TypeVar("Clip", Seen, Lifted)


class Lifter(nnx.Module):
    """A residual network on the taps of single frames."""

    def __init__(self, width: int, depth: int, *, rngs: nnx.Rngs) -> None:
        def linear(inputs: int, outputs: int, gain: float = 1.0) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, kernel_init=nnx.initializers.normal(gain / inputs**0.5), rngs=rngs)

        self.embed = linear(_INPUTS, width)
        self.blocks = nnx.List([nnx.List([linear(width, width), linear(width, width, 0.3)]) for _ in range(depth)])
        self.out = linear(width, _OUTPUTS, 0.01)

    def __call__(self, taps: Seen, up: Float[ArrayLike, "3"]) -> Lifted:
        """Lift a batch of frames, each given at its `TAPS`. The vertical that it finds is not of unit length."""
        axes = virtual_camera(taps, up)
        x = self.embed(_features(taps, axes))
        for first, second in self.blocks:
            x += second(jax.nn.relu(first(unit_rms(x))))
        points, spread, tilt = jnp.split(self.out(unit_rms(x)), [3 * POINTS, 5 * POINTS], -1)
        vertical = 0.3 * tilt + np.array([[0, -1, 0]], np.float32)
        return Lifted(
            points=0.2 * points.reshape(-1, POINTS, 3) @ axes,
            spread=jnp.exp(0.5 * spread.reshape(-1, POINTS, 2) - 3),
            sight=axes[:, 2],
            up=(vertical[:, None] @ axes)[:, 0],
        )


def lift(lifter: Lifter, seen: Seen, up: Float[ArrayLike, "3"], *, fps: float) -> Lifted:
    """Lift a clip, given a vertical that is roughly right. Without rays, the camera looks along Z.

    Frames of zeros after the clip change nothing, so it is padded to `_WINDOW` times a power of four.
    """
    frames = len(seen.rays)
    padded = _WINDOW
    while padded < frames:
        padded *= 4
    lags = jnp.asarray(TAPS * fps / 30, jnp.float32)
    return _resized(_lift(lifter, _resized(seen, padded), jnp.asarray(up, jnp.float32), lags), frames)


def lift_taps(lifter: Lifter, taps: Seen, up: Float[Array, "3"]) -> Lifted:
    """Lift a batch of frames, each given at its `TAPS`."""
    # Its answer for the mirror image errs in other ways, so the mean of the two is better than either.
    plain, other = lifter(taps, up), lifter(taps.mirrored(), up * FLIP)
    return Lifted(
        points=(plain.points + other.points[:, MIRROR] * FLIP[None, None]) / 2,
        spread=(plain.spread + other.spread[:, MIRROR]) / 2,
        sight=plain.sight,
        up=geometry.normalize(plain.up + other.up * FLIP[None]),
    )


def virtual_camera(taps: Seen, up: Float[ArrayLike, "3"]) -> Float[Array, "batch 3 3"]:
    """The right, down and forward axes, as rows, of a camera that looks at the person."""
    forward = geometry.normalize(taps.rays[:, 0].sum(1) + np.array([[0, 0, 1e-3]], np.float32))
    right = geometry.normalize(jnp.cross(forward, jnp.asarray(up)[None]))
    return jnp.stack([right, jnp.cross(forward, right), forward], 1)


@functools.partial(jax.jit, static_argnums=1)
def _resized(clip: Clip, frames: int) -> Clip:
    """Cut, or padded with zeros."""

    def resize(values: Array) -> Array:
        widths = [(0, frames - len(values), 0)] + [(0, 0, 0)] * (values.ndim - 1)
        return jax.lax.pad(values.astype(jnp.float32), np.float32(0), widths)

    return jax.tree.map(resize, clip)


@program
def _lift(lifter: Lifter, seen: Seen, up: Float[Array, "3"], lags: Float[Array, " taps"]) -> Lifted:
    # A detector may have skipped frames, so the lags become multiples of its usual step.
    step = _usual_step(seen.rays.any((1, 2)) | seen.landmarks.any((1, 2)))
    lags = step * jnp.round(lags / step).astype(step.dtype)
    frames = len(seen.rays)

    def window(rows: Int[Array, " window"]) -> Lifted:
        tapped = rows[:, None] + lags[None]
        tapped = jnp.where((tapped < 0) | ((lags == 0) & (TAPS != 0))[None], frames, tapped)
        taps = jax.tree.map(lambda values: values.at[tapped].get(mode="fill", fill_value=0), seen)
        return lift_taps(lifter, taps, up)

    with jax.default_matmul_precision("highest"):
        windows = jax.lax.map(window, jnp.arange(frames).reshape(-1, _WINDOW))
    return jax.tree.map(lambda values: jax.lax.collapse(values, 0, 2), windows)


def _usual_step(shown: Bool[Array, " frames"]) -> Int[Array, ""]:
    """The median number of frames from one that is shown to the next, rounded down; 1 if there is no such pair."""
    frame = jnp.arange(len(shown))
    previous = jax.lax.cummax(jnp.where(shown, frame, -1))[:-1]
    paired = shown[1:] & (previous >= 0)
    steps = jnp.sort(jnp.where(paired, frame[1:] - previous, len(shown)))
    count = paired.sum()
    return jnp.where(count > 0, (steps[(count - 1) // 2] + steps[count // 2]) // 2, 1)


def _features(taps: Seen, axes: Float[Array, "batch 3 3"]) -> Float[Array, "batch inputs"]:
    rays, landmarks = (axes[:, None] @ each.mT for each in (taps.rays, taps.landmarks))
    image = rays[:, :, :2] / jnp.maximum(rays[:, :, 2:], 0.1)

    # Neighbours are laid over the frame itself, so that treadmills and panning cameras change nothing.
    shown = taps.rays.any(-1).astype(np.float32)
    common = (shown * shown[:, :1])[..., None]
    count = common.sum(2, keepdims=True)
    weight = shown[:, :, None] * (count > 0)
    centre = image[:, :1] @ common[:, :1] / jnp.maximum(count[:, :1], 1)
    image = (image - centre - (image - image[:, :1]) @ common / jnp.maximum(count, 1)) * weight
    squared = jnp.sum(image**2, (1, 2, 3), keepdims=True) / (weight.sum((1, 2, 3), keepdims=True) + 1e-6)
    own, others = jnp.split(2 * image / jnp.sqrt(squared + 1e-12), [1], 1)
    others = 2 * (others - own) * weight[:, 1:] * weight[:, :1] + 0.5 * others * (1 - weight[:, :1])

    moves = (landmarks[:, 1:] - landmarks[:, :1]) * landmarks[:, 1:].any((2, 3), keepdims=True)
    rows = [jnp.concatenate([own, others], 1), 1 - weight, 4 * jnp.concatenate([landmarks[:, :1], moves], 1)]
    return jnp.concatenate([*rows, taps.scores[:, :, None]], 2).reshape(-1, _INPUTS)
