"""Motion made from formulas, so that tests need no data and do not lean on the prior that they test."""

import dataclasses

import numpy as np
from scipy.spatial.transform import Rotation

from nrmf_jax import CleaningFit, Fit, KeypointFit, Status
from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.fitting.result import SolverStats

CHAIN = Skeleton(
    ("base", "arm", "hand", "tail"), (-1, 0, 1, 0), np.float32([[0, 0, 0], [0, 1, 0], [0, 1, 0], [1, 0, 0]])
)


def quaternions(vectors):
    """Rotation vectors as wxyz, by scipy."""
    flat = Rotation.from_rotvec(np.reshape(vectors, (-1, 3))).as_quat(scalar_first=True)
    return flat.reshape(*np.shape(vectors)[:-1], 4).astype(np.float32)


def joints_of(motion):
    """Forward kinematics by scipy, one joint at a time."""
    rotations, offsets = np.array(motion.rotations), np.array(motion.skeleton.offsets)
    world, places = [], []
    for joint, parent in enumerate(motion.skeleton.parents):
        own = Rotation.from_quat(rotations[:, joint], scalar_first=True)
        world.append(world[parent] * own if joint else own)
        places.append(places[parent] + world[parent].apply(offsets[joint]) if joint else np.array(motion.translation))
    return np.stack(places, 1)


def walk(frames=90, fps=30.0, *, cadence=0.9, stride=0.4):
    """A plain walk along +Z, with the lower toe on the floor."""
    time = np.arange(frames) / fps
    angles, at = np.zeros((frames, 22, 3)), human.NAMES.index
    for side, sign in (("left", 1), ("right", -1)):
        phase = 2 * np.pi * cadence * time + (sign < 0) * np.pi
        angles[:, at(f"{side}_hip"), 0] = -0.15 - stride * np.sin(phase)
        angles[:, at(f"{side}_knee"), 0] = 0.15 + 2.3 * stride * (0.5 + 0.5 * np.cos(phase + 0.4)) ** 3
        angles[:, at(f"{side}_shoulder"), 2] = -sign * 1.3
        angles[:, at(f"{side}_shoulder"), 0] = 0.5 * stride * np.sin(phase)
        angles[:, at(f"{side}_shoulder"), 1] = sign * 0.4 * stride * np.sin(phase)
        angles[:, at(f"{side}_elbow"), 1] = -sign * (0.5 - 0.15 * np.sin(phase))
    bob = 0.015 * np.cos(4 * np.pi * cadence * time)
    path = np.stack([0 * time, 0.93 + bob, 3.2 * stride * cadence * time], -1)
    motion = Motion(human.SKELETON, quaternions(angles), np.float32(path), fps)
    motion.translation[:, 1] += 0.01 - joints_of(motion)[:, human.TOES, 1].min()
    return motion


def planted_walk(frames=90):
    """That walk, carried by the toe that goes backwards, which then does not slide."""
    motion = dataclasses.replace(walk(frames), translation=np.zeros((frames, 3)))
    toes = joints_of(motion)[:, human.TOES]
    swinging = np.diff(toes[..., 2], axis=0)
    path = np.stack([np.zeros(frames), 0.01 - toes[..., 1].min(1), np.append(0, -swinging.min(1).cumsum())], -1)
    return dataclasses.replace(motion, translation=np.float32(path))


def squats(seconds=3.0, fps=30.0):
    """Knee bends on planted feet, with swinging arms."""
    time = np.arange(round(seconds * fps)) / fps
    turns, bend = np.zeros((len(time), 22, 3)), 0.3 + 0.15 * np.sin(3 * time)
    for part, share in (("hip", -1), ("knee", 2), ("ankle", -1)):
        turns[:, human.indices(part), 0] = share * bend[:, None]
    turns[:, human.indices("shoulder"), 2] = np.outer(1 + 0.2 * np.sin(4 * time), [-1, 1])
    turns[:, human.indices("elbow"), 1] = np.outer(0.7 + 0.4 * np.cos(5 * time), [-1, 1])
    motion = Motion(human.SKELETON, np.float64(quaternions(turns)), np.zeros((len(time), 3)), fps)
    return dataclasses.replace(
        motion, translation=np.array([0, 0.07, 0]) - joints_of(motion)[:, human.indices("ankle")].mean(1)
    )


def fitted(motion, status=Status.CONVERGED, **more):
    """A stand-in for a fit's result."""
    frames = np.ones(motion.rotations.shape[:2], bool)
    core = {"stats": SolverStats(0, 0.0, True), "residuals": (), "residual": 0.0, "floor": 0.0, "unknowns": ()}
    kind = KeypointFit if "cameras" in more else CleaningFit if "pops" in more else Fit
    absent = {field.name: None for field in dataclasses.fields(kind)}
    return kind(
        **absent
        | core
        | {"motion": motion, "status": status, "observed": frames, "doubtful": ~frames[:, 0], "spread": 0.01 * frames}
        | more
    )


def swing(frames=60, phase=0.0):
    """`CHAIN` swinging in a plane, its hand in step with its arm."""
    wave = np.sin(np.arange(frames) / 5 + phase)[:, None, None]
    angles = wave * np.array([[0, 0, 0], [0, 0, 0.8], [0, 0, 0.5], [0, 0.3, 0]])
    return Motion(CHAIN, quaternions(angles), np.zeros((frames, 3), np.float32), 30.0)
