"""One person of a regressor's result file, as an upright take."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.model import BodyModel
from nrmf_jax.detect.rotations import to_quaternions
from nrmf_jax.detect.upright import stood_up
from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.estimates import Estimates, Person, read_estimates
from nrmf_jax.io.smpl_take import SmplTake, rest_pose, to_motion

_FPS = 30.0
_LONGEST_GAP = 10_000  # frames, beyond which they are more likely to be times
_SMPLX_JOINTS = 55


def read_estimated_take(
    path: Path,
    *,
    person: int | None = None,
    fps: float | None = None,
    up: str | None = None,
    body: BodyModel | None = None,
) -> SmplTake:
    """From the person's first frame to their last, with NaN in those that are skipped.

    Args:
      path: Any file that `read_estimates` knows.
      person: Counting from 0 for the one who is seen longest.
      fps: By default what the file or its program states, or else 30.
      up: By default its program's, or else the axis along which the body stands.
      body: The model that the regressor uses, for the proportions of its `betas`.
    """
    found = read_estimates(path)
    if not 0 <= (person := person or 0) < (count := len(found.people)):
        choices = f"{count} people; give `person` from 0 to {count - 1}" if count > 1 else "one person; drop `person`"
        raise InputError(f"{path}: holds {choices}")
    who = found.people[person]
    try:
        rotations, form = _rotations(who)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not np.isfinite(rotations).all((1, 2)).any():
        raise InputError(f"{path}: no frame has a finite pose; check the regressor's output")
    joints = _SMPLX_JOINTS if found.smplx else rotations.shape[1]
    skeleton, rest_pelvis = rest_pose(path, joints, who.betas, body)
    pelvis = (np.zeros((len(rotations), 3)) if who.trans is None else who.trans) + rest_pelvis
    numbers = _frame_numbers(path, who)
    if found.cameras is not None:
        if numbers[-1] >= len(found.cameras) or not np.isfinite(cameras := found.cameras[numbers]).all():
            raise InputError(f"{path}: its camera.npy does not cover frame {numbers[-1]}; use that of the same video")
        turns = Rotation.from_matrix(cameras[..., :3]).as_quat(scalar_first=True)
        rotations[:, 0], pelvis = quat.multiply(turns, rotations[:, 0]), quat.rotate(turns, pelvis) + cameras[..., 3]
    poses = np.pad(quat.log(rotations), [(0, 0), (0, joints - rotations.shape[1]), (0, 0)])
    poses, pelvis = _spread(poses, numbers), _spread(pelvis, numbers)

    # A known program without a world has OpenCV's camera axes, in which a person may lie as well as stand.
    stated = up or found.up or ("-y" if found.program else None)
    rate = next(rate for rate in (fps, found.fps, _FPS) if rate is not None)
    take = SmplTake(
        to_motion(path, skeleton, poses, pelvis, up=stated or "y", fps=rate),
        betas=who.betas,
        gender=found.gender,
        up=(stated or "y").lower(),
        rest_pelvis=rest_pelvis,
        other_poses=np.nan_to_num(poses[:, len(human.NAMES) :]),
        extras=found.extras,
        origin=f"{found.program}'s results" if found.program else "SMPL estimates",
        first=None if who.frames is None else int(numbers[0]),
        level=bool(up or found.up),
        people=count,
    )
    take = take if stated else stood_up(take, customary=False)
    return dataclasses.replace(take, notes=_notes(found, person, take, form, rate_known=bool(fps or found.fps)))


def _rotations(who: Person) -> tuple[Float[np.ndarray, "frames joints 4"], str]:
    alike = len({part.shape[-1] for part in who.rotations}) == 1
    parts = [to_quaternions(part) for part in ([np.concatenate(who.rotations, 1)] if alike else who.rotations)]
    return np.concatenate([rotations for rotations, _ in parts], 1), parts[-1][1]


def _frame_numbers(path: Path, who: Person) -> np.ndarray:
    numbers = np.arange(len(who.rotations[0])) if who.frames is None else who.frames
    if not (numbers[0] >= 0 and (np.diff(numbers) >= 1).all() and numbers[-1] < 2**53):
        raise InputError(f"{path}: its frame numbers do not count upwards from 0 or more; save one person's frames")
    if numbers[-1] - numbers[0] >= _LONGEST_GAP + 100 * len(numbers):
        span = f"{len(numbers)} frames are numbered from {numbers[0]:.0f} to {numbers[-1]:.0f}"
        raise InputError(f"{path}: {span}; number them one by one")
    limits.check_take(path, numbers[-1] + 1 - numbers[0], sum(part.shape[1] for part in who.rotations))
    return numbers.astype(int)


def _spread(rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    spread = np.full((numbers[-1] + 1 - numbers[0], *rows.shape[1:]), np.nan)
    spread[numbers - numbers[0]] = rows
    return spread


def _notes(found: Estimates, person: int, take: SmplTake, form: str, *, rate_known: bool) -> tuple[str, ...]:
    notes = {
        f"{take.people} people, of whom this is `person={person}`": take.people > 1,
        f"from frame {take.first}": take.first,
        f"read as {form}": form not in ("rotation vectors", "matrices"),
        "in the world's frame": found.up,
        "in a camera's frame": take.up == "-y" and not take.level,
        "it has no path, so the root stays in place": found.people[person].trans is None,
        "it states no rate: give `fps` if that is wrong": not rate_known,
    }
    return (*(note for note, holds in notes.items() if holds), *found.notes)
