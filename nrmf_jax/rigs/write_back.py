"""The inverse of retargeting: a changed human motion, put back on the rig that it came from.

The human motion fixes the world rotation of every rig joint that stands for a human one. It says nothing of the spare
joints between those: an extra root, hip connectors, twist joints, a fourth spine joint. Where the motion is unchanged
they keep their values; where it changed they lose their noise, and follow their neighbours as they did before.
"""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.rigs.retarget import Binding, retarget, world_turns
from nrmf_jax.rigs.rig import Animation, Tracks, lineage

Track = Float[np.ndarray, "frames n"]
_UNCHANGED = 1e-5  # Radians or metres: what float32 may lose.


def write_back(rig: Animation, binding: Binding, motion: Motion) -> Animation:
    """The rig playing `motion`, which has the rig's number of frames. Its bone offsets are not used.

    Joints outside the human tree keep their rotations. Gaps in the rig stay only if the motion still has some.
    """
    original, rig = rig, rig.filled()
    before = retarget(rig, binding)
    rotations, translation = np.asarray(motion.rotations, float), np.asarray(motion.translation, float)
    has_gaps = np.isnan(rotations).any() or np.isnan(translation).any()
    rotations = quat.unit(np.where(np.isnan(rotations).any(-1, keepdims=True), before.rotations, rotations))
    translation = np.where(np.isnan(translation), before.translation, translation)
    change = np.linalg.norm(quat.relative(np.asarray(before.rotations), rotations), axis=-1)

    rig = _steady_spares(rig, binding, rotations, change)
    # `rig.rotations` is now a copy, and is overwritten from the root down.
    wanted = world_turns(rotations)
    back = quat.inverse(binding.upright)
    points, turns = rig.world(binding.t_pose)
    world: Tracks = {}
    for joint, span in sorted(binding.spans.items(), reverse=True):
        now = span.rotation(points, turns, binding.t_pose)
        correction = quat.multiply(quat.multiply(back, wanted[joint]), quat.inverse(now))
        world |= {member: quat.multiply(correction, turns[member]) for member in span.joints}
    del points, turns, wanted
    for joint in sorted(binding.t_pose):
        above = world.get(rig.parents[joint], quat.IDENTITY)
        if joint in world:
            rig.rotations[:, joint] = quat.multiply(quat.inverse(above), world[joint])
        else:
            world[joint] = quat.multiply(above, rig.rotations[:, joint])

    if (carrier := _carrier(rig, binding)) is not None:
        pelvis, above = binding.spans[0].joints[0], world.get(rig.parents[carrier], quat.IDENTITY)
        target = quat.rotate(back, translation - quat.rotate(rotations[:, 0], binding.pelvis)) / binding.scale
        error = target - rig.world([pelvis])[0][pelvis]
        error[np.linalg.norm(error, axis=-1) * binding.scale < _UNCHANGED] = 0
        path = rig.positions[carrier] + quat.rotate(quat.inverse(above), error)
        rig = dataclasses.replace(rig, positions={**rig.positions, carrier: path})
    return _with_gaps(rig, original) if has_gaps else rig


def steady_spares(rig: Animation, binding: Binding) -> Animation:
    """The rig without noise on its spare joints. Jitter of an extra root moves a distant body by decimetres."""
    steady = _steady_spares(rig.filled(), binding, None, np.full((len(rig.rotations), len(human.NAMES)), np.pi))
    return _with_gaps(steady, rig)


def _with_gaps(rig: Animation, original: Animation) -> Animation:
    paths = {joint: np.where(np.isnan(original.positions[joint]), np.nan, p) for joint, p in rig.positions.items()}
    rotations = np.where(np.isnan(original.rotations), np.nan, rig.rotations)
    return dataclasses.replace(rig, rotations=rotations, positions=paths)


def _carrier(rig: Animation, binding: Binding) -> int | None:
    """The lowest joint that translates the whole body."""
    shared = set.intersection(*(set(lineage(rig.parents, span.joints[0])) for span in binding.spans.values()))
    return max(shared & set(rig.positions), default=None)


def _steady_spares(
    rig: Animation,
    binding: Binding,
    human_rotations: Float[np.ndarray, "frames 22 4"] | None,
    change: Float[np.ndarray, "frames 22"],
) -> Animation:
    """Take the noise out of the channels that move the body but that the human motion does not determine."""
    tops = {span.joints[0]: joint for joint, span in binding.spans.items()}
    rotations, positions, carrier = rig.rotations.copy(), dict(rig.positions), _carrier(rig, binding)

    def owner(joint: int) -> int | None:
        return next((tops[above] for above in lineage(rig.parents, joint)[::-1] if above in tops), None)

    for joint in binding.t_pose:
        above = owner(joint)
        below = [j for top, j in tops.items() if joint in lineage(rig.parents, top)]
        near = [j for j in below if owner(rig.parents[binding.spans[j].joints[0]]) == above]
        near += [] if above is None else [above]
        moved = change[:, near].max(1)
        if joint not in tops:
            track = quat.continuous(rotations[:, joint])
            # The pelvis's rotation is its heading, which explains nothing below it.
            related = [j for j in near if j or above is None]
            guides = track[:, :0] if human_rotations is None else quat.continuous(human_rotations[:, related])
            rotations[:, joint] = quat.unit(_steady(track, guides.reshape(len(track), -1), moved / 2, rig.fps))
        if joint in positions and joint != carrier:
            metres = positions[joint] * binding.scale
            positions[joint] = _steady(metres, np.zeros((len(metres), 0)), moved, rig.fps) / binding.scale
    return dataclasses.replace(rig, rotations=rotations, positions=positions)


def _steady(track: Track, guides: Track, change: Float[np.ndarray, " frames"], fps: float) -> Track:
    """`track` without its noise, wherever the `change` nearby is not small beside that noise."""
    if len(track) < 3 or change.max() < _UNCHANGED or not np.ptp(track, axis=0).any():
        return track
    noise = np.mean((1.4826 * np.median(np.abs(np.diff(track, 2, axis=0)), 0)) ** 2) / 6
    median = np.stack([ndimage.median_filter(column, 5, mode="mirror") for column in track.T], 1)
    pops = np.mean((track - median) ** 2, 1, keepdims=True) > 6 * noise
    rest = np.where(pops, median, track)
    steady = np.tile(rest.mean(0), (len(rest), 1))
    rest -= steady

    def keep(part: Track, share_of_noise: float) -> None:
        """Move a part of the rest over, as far as it stands above the noise that it would hold anyway."""
        part = part * max(1 - 2 * noise * share_of_noise / (np.mean(part**2) + 1e-30), 0)
        steady[:] += part
        rest[:] -= part

    if guides.size:
        guides = guides - guides.mean(0)
        ridge = 1e-4 * len(guides) * np.eye(guides.shape[1])
        keep(guides @ np.linalg.solve(guides.T @ guides + ridge, guides.T @ rest), guides.shape[1] / len(guides))
    for seconds in (0.5, 0.15, 0.05):
        sigma = float(np.clip(seconds * fps, 1, 500))
        keep(ndimage.gaussian_filter1d(rest, sigma, axis=0), max(1 / (2 * np.sqrt(np.pi) * sigma), 1 / len(rest)))

    keep(rest, 1)

    window = int(np.clip(0.1 * fps, 1, 500)) | 1
    removed = ndimage.maximum_filter1d(np.linalg.norm(track - steady, axis=1), window)
    share = np.clip(4 * (ndimage.maximum_filter1d(change, window) - _UNCHANGED) / (removed + _UNCHANGED), 0, 1)
    return track + share[:, None] * (steady - track)
