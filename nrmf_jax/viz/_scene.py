"""What the page and the pictures share: each row as a moving skin, and a camera that follows it."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, UInt8
from scipy.ndimage import gaussian_filter1d

from nrmf_jax.body import human, skins
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.result import Fit


@dataclasses.dataclass(frozen=True)
class Actor:
    """A motion and what is known of its errors, to be drawn as a `Fit` is.

    Attributes:
      spread: As in `Fit`. The body turns red where it is large.
      doubtful: As in `Fit`. The body turns grey in those frames.
      samples: Other motions that explain the evidence. They are drawn as sticks, which show where they leave the body.
      betas: The shape of the body that is drawn.
    """

    motion: Motion
    _: dataclasses.KW_ONLY
    spread: Float[ArrayLike, "frames joints"] | None = None
    doubtful: Bool[ArrayLike, " frames"] | None = None
    samples: Sequence[Motion] = ()
    betas: Float[ArrayLike, " betas"] | None = None


Drawn = Motion | Fit | Actor | Float[ArrayLike, "frames joints 3"]
Rows = Mapping[str, Drawn | Sequence[Drawn]]
Betas = Mapping[str, Float[ArrayLike, " betas"]]
Colour = tuple[int, int, int]

COLOURS = ((104, 160, 226), (96, 190, 160), (170, 142, 220), (226, 186, 96), (222, 132, 164))
DOTS, SAMPLES, GUESSED, DOUBTFUL = (240, 128, 80), (110, 118, 140), (226, 52, 60), (190, 192, 198)
SPREADS = (0.04, 0.2)  # metres at which a joint begins to turn red, and is wholly so
# The camera looks down by PITCH radians from DISTANCE sizes away, and sees one size from top to bottom.
PITCH, DISTANCE = 0.2, 2.6
_THIN = 0.006  # of a body's size: the radius of a sample's sticks
_CROWD = 0.55  # of the size that would frame a group's width, since its picture is wider than it is high


@dataclasses.dataclass(frozen=True)
class Framing:
    """How a figure is filmed: the point looked at in each frame, the height in view, and the side seen."""

    targets: Float[np.ndarray, "frames 3"]
    size: float
    floor: float
    yaw: float


@dataclasses.dataclass(frozen=True)
class Figure:
    """One row, ready to draw.

    Attributes:
      colours: The plain ones of all that it shows.
      paint: The colour of each part of the skin, for all frames or for each.
      notes: What its colours and sticks mean.
    """

    label: str
    colours: tuple[Colour, ...]
    fps: float
    skin: skins.Skin
    positions: Float[np.ndarray, "frames parts 3"]
    matrices: Float[np.ndarray, "frames parts 3 3"]
    framing: Framing
    paint: UInt8[np.ndarray, "#frames parts 3"]
    doubtful: Bool[np.ndarray, " frames"]
    notes: tuple[str, ...] = ()

    @property
    def is_dots(self) -> bool:
        """Whether it is only an array of positions."""
        return self.colours == (DOTS,)

    @property
    def breadth(self) -> float:
        """The width that it needs, over its height: narrow if it stays upright, and wide for several people."""
        reach = np.linalg.norm((self.positions - self.framing.targets[:, None])[..., ::2], axis=-1)
        widest = 2 if len(self.colours) > 1 else 1
        return float(np.clip(2 * np.nanpercentile(reach, 99.5) / self.framing.size + 0.15, 0.7, widest))

    @property
    def seconds(self) -> float:
        """The time of the last frame."""
        return (len(self.positions) - 1) / self.fps

    def frame(self, time: float) -> int:
        """The nearest frame. A figure that has ended holds its last."""
        return min(round(time * self.fps), len(self.positions) - 1)


def stage(rows: Rows, body: BodyModel | None, fps: float | None, betas: Betas | None) -> list[Figure]:
    """The rows as figures. Versions of one take share a camera, so that their differences show."""
    if not rows:
        raise InputError("nothing to draw; give at least one motion")
    scenes = {label: _members(row, (betas or {}).get(label)) for label, row in rows.items()}
    if fps is None:
        fps = next((each.motion.fps for scene in scenes.values() for each in scene if isinstance(each, Actor)), 30.0)
    if not 0 < fps < np.inf:
        raise InputError(f"a frame rate of {fps} is impossible; give a positive one")
    colours = itertools.cycle(COLOURS)
    figures = [_together(label, [*_figures(label, scene, colours, body, fps)]) for label, scene in scenes.items()]
    leaders = sorted(figures, key=lambda figure: (figure.is_dots, -figure.framing.size))
    figures = [dataclasses.replace(figure, framing=_shared_framing(figure, leaders)) for figure in figures]
    # Dots are sized for the camera that they end up with.
    return [
        dataclasses.replace(figure, skin=_dots(np.asarray(scene[0]).shape[1], figure.framing.size))
        if figure.is_dots
        else figure
        for figure, scene in zip(figures, scenes.values(), strict=True)
    ]


def legend(figures: Sequence[Figure]) -> str:
    """What the colours and sticks of these figures mean; empty if they are all plain."""
    return " ".join(sorted({note for figure in figures for note in figure.notes}))


def _members(row: Drawn | Sequence[Drawn], betas: ArrayLike | None) -> list[Actor | np.ndarray]:
    """What one row shows. A list of lists of numbers is one array."""
    several = isinstance(row, Sequence) and any(isinstance(x, Motion | Fit | Actor) or np.ndim(x) == 3 for x in row)
    members: list[Actor | np.ndarray] = []
    for each in row if several else [row]:  # type: ignore[union-attr]
        if isinstance(each, Fit):
            drawn, samples = each.samples, []
            if drawn is not None:
                pairs = zip(np.asarray(drawn.rotations), np.asarray(drawn.translation), strict=True)
                samples = [Motion(drawn.skeleton, *pair, drawn.fps) for pair in pairs]
            members.append(Actor(each.motion, spread=each.spread, doubtful=each.doubtful, samples=samples, betas=betas))
        elif isinstance(each, Motion):
            members.append(Actor(each, betas=betas))
        else:
            members.append(each if isinstance(each, Actor) else np.asarray(each, np.float64))
    return members


def _figures(
    label: str, scene: list[Actor | np.ndarray], colours: Iterator[Colour], body: BodyModel | None, fps: float
) -> Iterator[Figure]:
    for each in scene:
        if not isinstance(each, Actor):
            yield _dotted(label, each, fps)
            continue
        yield _with_doubts(_moving(label, next(colours), each.motion, body, each.betas), each)
        for sample in each.samples:
            sticks = _moving(label, SAMPLES, sample, None, None)
            thin = skins.sticks(sample.skeleton, thickness=_THIN)
            yield dataclasses.replace(sticks, skin=thin, notes=("Sticks: other samples.",))


def _plain(label: str, colour: Colour, fps: float, skin: skins.Skin, pose: tuple, framing: Framing) -> Figure:
    positions, matrices = pose
    paint = np.tile(np.array(colour, np.uint8), (1, positions.shape[1], 1))
    return Figure(label, (colour,), fps, skin, positions, matrices, framing, paint, np.zeros(len(positions), bool))


def _moving(label: str, colour: Colour, motion: Motion, body: BodyModel | None, betas: ArrayLike | None) -> Figure:
    if motion.rotations.ndim != 3 or not motion.frames:
        raise InputError(f"{label}: rotations of shape {motion.rotations.shape}; draw one take that has frames")
    positions, matrices = world_frames(motion)
    framing = _framing(label, positions, motion.fps, is_human=human.is_human(motion.skeleton))
    return _plain(label, colour, motion.fps, skins.bind(motion.skeleton, body, betas), (positions, matrices), framing)


def _with_doubts(figure: Figure, actor: Actor) -> Figure:
    """Grey in doubtful frames, and red where the spread is large."""
    shape = figure.positions.shape[:2]
    doubtful = figure.doubtful if actor.doubtful is None else np.asarray(actor.doubtful, bool)
    spread = np.zeros(shape) if actor.spread is None else np.nan_to_num(np.array(actor.spread, float))
    if spread.shape != shape or doubtful.shape != shape[:1]:
        raise InputError(f"{figure.label}: give a `spread` of shape {shape}, and one `doubtful` for each frame")
    # The skin of a joint reaches to its children.
    for joint, parent in enumerate(actor.motion.skeleton.parents[1:], 1):
        spread[:, parent] = np.maximum(spread[:, parent], (spread[:, parent] + spread[:, joint]) / 2)
    redness = np.interp(spread, SPREADS, (0, 1))[..., None]
    if not (redness.any() or doubtful.any()):
        return figure
    paint = (1 - redness) * np.where(doubtful[:, None, None], DOUBTFUL, figure.paint) + redness * GUESSED
    notes = ["Red: an expected error of {:g} to {:g} cm or more.".format(*100 * np.array(SPREADS))] * int(redness.any())
    notes += ["Grey: frames that lack evidence or disagree with it."] * int(doubtful.any())
    return dataclasses.replace(figure, paint=paint.round().astype(np.uint8), doubtful=doubtful, notes=tuple(notes))


def _together(label: str, figures: list[Figure]) -> Figure:
    """Several figures as one, at the highest of their rates. One that has ended holds its last frame."""
    if len(figures) == 1:
        return figures[0]
    fps = max(figure.fps for figure in figures)
    times = np.arange(round(fps * max(figure.seconds for figure in figures)) + 1) / fps

    def timed(name: str) -> list[np.ndarray]:
        arrays = [getattr(figure, name) for figure in figures]
        rows = [np.rint(times * figure.fps).astype(int) for figure in figures]
        return [array[np.minimum(at, len(array) - 1)] for array, at in zip(arrays, rows, strict=True)]

    positions, matrices, paint = (np.concatenate(timed(name), 1) for name in ("positions", "matrices", "paint"))
    vertices, faces, joints, weights, pivots = zip(*(figure.skin for figure in figures), strict=True)

    def renumbered(indices: Sequence[np.ndarray], rows: Sequence[np.ndarray]) -> np.ndarray:
        starts = itertools.accumulate(map(len, rows), initial=0)
        return np.vstack([each + start for each, start in zip(indices, starts, strict=False)])

    faces, joints = renumbered(faces, vertices), renumbered(joints, pivots)
    skin = skins.Skin(np.vstack(vertices), faces, joints, np.vstack(weights), np.vstack(pivots))

    # Positions of dots are followed by those of their bones, which change no bounds.
    whole = _framing(label, positions, fps, is_human=False)
    tallest = max((figure.framing for figure in figures), key=lambda framing: framing.size)
    size = max(tallest.size, _CROWD * whole.size)
    targets = whole.targets.copy()
    targets[:, 1] = np.maximum(targets[:, 1], whole.floor + 0.4 * tallest.size)
    framing = Framing(targets, size, whole.floor, figures[0].framing.yaw)
    colours = tuple(colour for figure in figures for colour in figure.colours)
    notes = tuple(note for figure in figures for note in figure.notes)
    return Figure(label, colours, fps, skin, positions, matrices, framing, paint, np.any(timed("doubtful"), 0), notes)


def _dotted(label: str, joints: np.ndarray, fps: float) -> Figure:
    if joints.ndim != 3 or joints.shape[2] != 3:
        raise InputError(f"{label}: an array of shape {joints.shape}; joint positions are (frames, joints, 3)")
    joints = np.where(np.isfinite(joints).all(-1, keepdims=True), joints, np.nan)
    count = joints.shape[1]
    framing = _framing(label, joints, fps, is_human=count == 22)
    above = list(human.PARENTS[1:]) if count == 22 else []
    skin = _dots(count, framing.size)
    bones = skins.aim(joints[:, 1 : len(above) + 1] - joints[:, above])
    matrices = np.concatenate([np.broadcast_to(np.eye(3), (*joints.shape, 3)), bones], 1)
    return _plain(label, DOTS, fps, skin, (np.concatenate([joints, joints[:, above]], 1), matrices), framing)


def _dots(count: int, size: float) -> skins.Skin:
    shapes = [skins.ball(0.014 * size)] * count + [skins.tube(0.005 * size)] * (21 if count == 22 else 0)
    return skins.join([(part, *shape) for part, shape in enumerate(shapes)], np.zeros((len(shapes), 3)))


def _framing(label: str, joints: np.ndarray, fps: float, *, is_human: bool) -> Framing:
    seen = np.flatnonzero(np.isfinite(joints).all(-1).any(-1))
    if not len(seen):
        raise InputError(f"{label}: every position is missing, so there is nothing to draw")
    low, high = np.nanmin(joints[seen], 1), np.nanmax(joints[seen], 1)
    extent = float(np.percentile((high - low).max(1), 95)) or 1.0
    floor = float(np.percentile(low[:, 1], 15))
    floor = 0.0 if abs(floor) < 0.08 * extent else floor - 0.02 * extent
    middles = np.stack([np.interp(np.arange(len(joints)), seen, axis) for axis in ((low + high) / 2).T], 1)
    # Mirrored through its ends, so that the camera keeps up with a take that starts or stops at speed.
    margin = min(int(fps) + 1, len(joints))
    padded = np.pad(middles, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    targets = gaussian_filter1d(padded, margin / 4, axis=0, mode="nearest")[margin:-margin]
    if is_human:  # The head rises above its joint, and the camera does not bob with each step.
        targets[:, 1] = np.maximum(targets[:, 1], floor + 0.58 * extent)
    across = np.nansum(joints[:, 1] - joints[:, 2], 0) if is_human else np.array([1.0, 0, 0])
    return Framing(targets, 1.45 * extent, floor, float(np.arctan2(-across[2], across[0])) - 0.7)


def _shared_framing(figure: Figure, leaders: list[Figure]) -> Framing:
    """The framing of the first leader that this figure stays close to; at worst its own."""
    own = figure.framing
    for leader in leaders:
        frames = (np.arange(len(own.targets)) * leader.fps / figure.fps).round().astype(int)
        targets = leader.framing.targets[np.minimum(frames, len(leader.positions) - 1)]
        near = np.percentile(np.linalg.norm(targets - own.targets, axis=1), 95) < 0.3 * leader.framing.size
        alike = 0.8 < own.size / leader.framing.size < 1.25 and np.cos(own.yaw - leader.framing.yaw) > 0.7
        if near and (alike or figure.is_dots):
            return dataclasses.replace(leader.framing, targets=targets)
    return own
