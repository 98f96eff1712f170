"""BlazePose (Bazarevsky et al., 2020) on one image: where people are, and one person's 33 landmarks.

The steps around its two networks are those of MediaPipe's graphs without their smoothing, so that our own detections
and a user's from MediaPipe err alike.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from nrmf_jax.errors import InputError
from nrmf_jax.io.detector_files import DetectorModels
from nrmf_jax.io.film import Image, video_extra

LANDMARKS = 33  # two more follow, which tell the next frame's region
_FINDER_SIZE, _CROP_SIZE = 224, 256
_MASK = 2  # the landmarker's output that outlines the person, which costs over a third of its time
_GRIDS = ((28, 2), (14, 2), (7, 6))  # of the finder's anchors: cells along a side, and anchors in a cell
_LIKELY = 0.5  # the probability from which a person, or a peak of a heatmap, is believed
_MARGIN = 1.25  # of a region around the circle that holds the body
_SAME_FACE = 0.6  # widths of a face within which two finds are one
_PEAK_REACH = 3  # cells of a heatmap around a landmark


class Region(NamedTuple):
    """A square of an image. As complex pixels: its centre, and the way from there to the middle of its top edge."""

    centre: complex
    top: complex

    @classmethod
    def around(cls, hips: complex, reach: complex) -> "Region":
        """For a body within the circle about its hips through `reach`, which lies towards the head."""
        return cls(hips, _MARGIN * (reach - hips))

    @property
    def right(self) -> complex:
        """One side of it, from left to right."""
        return 2j * self.top

    def to_pixels(self, shares: Float[np.ndarray, "... 2"]) -> np.ndarray:
        """Complex pixels, from coordinates that run from 0 to 1 across it."""
        return self.centre + self.right * (shares @ [1, 1j] - (0.5 + 0.5j))


class Sighting(NamedTuple):
    """One person in one image.

    Attributes:
      landmarks: Pixels, the probability of being visible, and metres from the hips on the camera's axes.
      region: Where to look in the next frame.
    """

    landmarks: Float[np.ndarray, "33 6"]
    region: Region


class BlazePose:
    """The detector. It keeps no state between images."""

    def __init__(self, networks: DetectorModels) -> None:
        self._cv2 = video_extra("cv2")
        self._finder = _Network(networks.finder, _FINDER_SIZE, 2)
        self._landmarker = _Network(networks.landmarker, _CROP_SIZE, 5, unused=_MASK)
        cells = [(np.mgrid[:n, :n][::-1].reshape(2, -1).T.repeat(each, 0) + 0.5) / n for n, each in _GRIDS]
        self._anchors = np.concatenate(cells)

    def find(self, image: Image, within: Region) -> list[Region]:
        """The people in a part of an image, the surest first. It goes by their heads."""
        boxes, logits = self._finder(2 * self._crop(image, within, _FINDER_SIZE, self._cv2.BORDER_CONSTANT) - 1)
        likely = np.flatnonzero((scores := expit(logits.ravel())) > _LIKELY)
        boxes, scores = boxes[likely].reshape(-1, 6, 2) / _FINDER_SIZE, scores[likely]
        widths, points, found = boxes[:, 1, 0], boxes[:, [0, 2, 3]] + self._anchors[likely, None], []
        while scores.any():
            best = scores.argmax()
            same = np.linalg.norm(points[:, 0] - points[best, 0], axis=-1) <= _SAME_FACE * abs(widths[best])
            found.append(Region.around(*within.to_pixels(np.average(points, 0, scores * same))[1:]))
            scores = scores * ~same
        return found

    def read(self, image: Image, region: Region) -> Sighting | None:
        """The person in a region, if there is one."""
        crop = self._crop(image, region, _CROP_SIZE, self._cv2.BORDER_REPLICATE)
        rows, presence, heatmaps, world = self._landmarker(crop)
        if not presence.item() > _LIKELY:
            return None
        rows, world = rows.reshape(-1, 5), world.reshape(-1, 3)[:LANDMARKS]
        pixels = region.to_pixels(_refine(rows[:, :2] / _CROP_SIZE, heatmaps))
        seen, across = pixels[:LANDMARKS], world[:, :2] @ [1, 1j] * region.right / abs(region.right)
        columns = [seen.real, seen.imag, expit(rows[:LANDMARKS, 3]), across.real, across.imag, world[:, 2]]
        return Sighting(np.stack(columns, 1, dtype=np.float32), Region.around(*pixels[LANDMARKS : LANDMARKS + 2]))

    def _crop(self, image: Image, region: Region, size: int, border: int) -> Float[np.ndarray, "size size 3"]:
        """In red, green and blue from 0 to 1."""
        step, corner, cv2 = region.right / size, region.to_pixels(np.zeros(2)), self._cv2
        back = np.array([[step.real, -step.imag, corner.real], [step.imag, step.real, corner.imag]])
        crop = cv2.warpAffine(
            image, back, (size, size), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, borderMode=border
        )
        return cv2.cvtColor(crop, cv2.COLOR_BGR2RGB) * np.float32(1 / 255)


class _Network:
    def __init__(self, model: bytes, size: int, outputs: int, *, unused: int | None = None) -> None:
        interpreter = video_extra("ai_edge_litert.interpreter").Interpreter
        try:
            if unused is not None:
                model, outputs = _without_output(model, unused), outputs - 1
            with _no_native_messages():
                self._interpreter = interpreter(model_content=model, num_threads=1)
                self._interpreter.allocate_tensors()
            (self._input,), details = self._interpreter.get_input_details(), self._interpreter.get_output_details()
            if tuple(self._input["shape"]) != (1, size, size, 3) or len(details) != outputs:
                raise ValueError("it has other inputs or outputs")
        except (ValueError, RuntimeError, TypeError, IndexError, struct.error) as error:
            raise InputError(f"the detector is not BlazePose ({error}); leave out `detector`") from None
        self._outputs = [each["index"] for each in details]

    def __call__(self, image: Float[np.ndarray, "size size 3"]) -> list[Any]:
        self._interpreter.set_tensor(self._input["index"], image[None])
        self._interpreter.invoke()
        return [self._interpreter.get_tensor(index)[0] for index in self._outputs]


def _without_output(model: bytes, output: int) -> bytes:
    """A TensorFlow Lite model without one of its outputs, and without the operators that serve only that."""
    parsed = video_extra("ai_edge_litert.schema_py_generated").ModelT.InitFromPackedBuf(model, 0)
    graph, builder, kept = parsed.subgraphs[0], video_extra("flatbuffers").Builder(len(model)), []
    graph.outputs, parsed.signatureDefs = np.delete(graph.outputs, output), None
    needed = set(graph.outputs)
    for operator in reversed(graph.operators):
        if needed & set(operator.outputs):
            kept.append(operator)
            needed |= set(operator.inputs)
    graph.operators = kept[::-1]
    builder.Finish(parsed.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def _refine(shares: Float[np.ndarray, "points 2"], heatmaps: Float[np.ndarray, "size size points"]) -> np.ndarray:
    """Move each point to the centre of mass of its heatmap nearby, if that has a peak there."""
    size, near = len(heatmaps), np.mgrid[-_PEAK_REACH : _PEAK_REACH + 1, -_PEAK_REACH : _PEAK_REACH + 1]
    cells = (size * shares).astype(int)[:, None] + near.reshape(2, -1).T
    inside = ((cells >= 0) & (cells < size)).all(-1)
    columns, rows = cells.clip(0, size - 1).T
    heat = expit(heatmaps[rows, columns, np.arange(len(shares))].T) * inside
    peaked = (heat.max(1) >= _LIKELY) & inside[:, inside.shape[1] // 2]
    return np.where(peaked[:, None], (heat[:, None] @ cells)[:, 0] / (size * heat.sum(1)[:, None] + 1e-9), shares)


@contextlib.contextmanager
def _no_native_messages() -> Iterator[None]:
    """The runtime announces its delegate on the standard error, and has no switch for that."""
    usual = os.dup(2)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(usual, 2)
        os.close(usual)
