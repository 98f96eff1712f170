"""Made-up takes on the rigs of several programs, with scipy's kinematics, and a BVH writer of their own."""

import dataclasses

import numpy as np
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.rigs.rig import Animation

# The names of: the roots, the spine, the neck and head, an arm and a leg. {s} is l or r, and {side} left or right.
FAMILIES = {
    "mixamo": "Hips|Spine,Spine1,Spine2|Neck,Head|{Side}Shoulder,{Side}Arm,{Side}ForeArm,{Side}Hand"
    "|{Side}UpLeg,{Side}Leg,{Side}Foot,{Side}ToeBase",
    "five spines": "Reference,Hips|Spine,Spine1,Spine2,Spine3,Spine4|Neck,Neck1,Head"
    "|{Side}Shoulder,{Side}Arm,{Side}ArmRoll,{Side}ForeArm,{Side}Hand|{Side}UpLeg,{Side}Leg,{Side}Foot,{Side}ToeBase",
    "daz": "hip|abdomen,chest|neck,head|{s}Collar,{s}Shldr,{s}ForeArm,{s}Hand|{s}Buttock,{s}Thigh,{s}Shin,{s}Foot",
    "biped": "Bip01,Bip01 Pelvis|Bip01 Spine,Bip01 Spine1,Bip01 Spine2|Bip01 Neck,Bip01 Head"
    "|Bip01 {S} Clavicle,Bip01 {S} UpperArm,Bip01 {S} Forearm,Bip01 {S} Hand"
    "|Bip01 {S} Thigh,Bip01 {S} Calf,Bip01 {S} Foot,Bip01 {S} Toe0",
    "unreal": "root,pelvis|spine_01,spine_02,spine_03,spine_04|neck_01,neck_02,head"
    "|clavicle_{s},upperarm_{s},lowerarm_{s},hand_{s}|thigh_{s},calf_{s},foot_{s},ball_{s}",
    "smpl": "Pelvis|Spine1,Spine2,Spine3|Neck,Head|{S}_Collar,{S}_Shoulder,{S}_Elbow,{S}_Wrist"
    "|{S}_Hip,{S}_Knee,{S}_Ankle,{S}_Foot",
    "bare": "Hips|Chest|Head|{Side}Shoulder,{Side}Elbow,{Side}Wrist|{Side}Hip,{Side}Knee,{Side}Ankle",
}
SIDES = {"left": 1, "right": -1}
LIMBS = human.indices("hip", "knee", "ankle", "shoulder", "elbow", "wrist")


def make_rig(family, *, frames=90, prefix="", seed=0):
    """A take in metres whose zero pose is the T-pose, and the rig's joint for each of `LIMBS`."""
    rng, time = np.random.default_rng(seed), np.arange(frames) / 30
    roots, spine, neck, arm, leg = (part.split(",") for part in FAMILIES[family].split("|"))
    names, parents, offsets, turns, parts = [], [], [], [], {}

    def add(name, parent, offset, swing=(0.05, 0.05, 0.05), mean=(0, 0, 0)):
        names.append(prefix + name)
        parents.append(parent)
        offsets.append(offset)
        turns.append(np.sin(time[:, None] * 4 + rng.uniform(0, 6, 3)) * swing + mean)
        return len(names) - 1

    pelvis = add(roots[-1], add(roots[0], -1, (0, 0, 0), swing=0) if roots[1:] else -1, (0, 0.9, 0), swing=(0, 0.5, 0))
    chest = pelvis
    for name in spine:
        chest = add(name, chest, (0, 0.33 / len(spine), 0))
    top = chest
    for index, name in enumerate(neck):
        top = add(name, top, (0, 0.1 / (len(neck) - 1) if index else 0.17, 0))
    sides = [(side, x, {"s": side[0], "S": side[0].upper(), "Side": side.title()}) for side, x in SIDES.items()]
    for side, x, words in sides:
        chain, at = [name.format(**words) for name in arm], chest
        if len(chain) > 3:
            at = add(chain.pop(0), at, (0.05 * x, 0.12, 0))
        at = parts[f"{side}_shoulder"] = add(chain.pop(0), at, (0.13 * x, 0, 0), 0.3, (0, 0, -0.9 * x))
        if rolls := len(chain) > 2:
            at = add(chain.pop(0), at, (0.14 * x, 0, 0), 0)
        bone = ((0.14 if rolls else 0.28) * x, 0, 0)
        at = parts[f"{side}_elbow"] = add(chain[0], at, bone, (0, 0.5, 0), (0, -0.7 * x, 0))
        at = parts[f"{side}_wrist"] = add(chain[1], at, (0.25 * x, 0, 0), 0.2)
        add(f"{side}Thumb", at, (0.03 * x, -0.01, 0.03), 0.3)
    for side, x, words in sides:
        chain, at = [name.format(**words) for name in leg], pelvis
        if "Buttock" in chain[0]:
            at = add(chain.pop(0), at, (0, 0, 0), 0)
        hip = parts[f"{side}_hip"] = add(chain[0], at, (0.09 * x, -0.05, 0))
        knee = parts[f"{side}_knee"] = add(chain[1], hip, (0, -0.41, 0), (0.3, 0, 0), (0.5, 0, 0))
        ankle = parts[f"{side}_ankle"] = add(chain[2], knee, (0, -0.4, 0))
        turns[hip] = turns[ankle] = -turns[knee] / 2  # The foot stays flat.
        if chain[3:]:
            add(chain[3], ankle, (0, -0.06, 0.13), 0)

    rotations = Rotation.from_rotvec(np.stack(turns, 1)).as_quat(scalar_first=True)
    positions = {0: np.zeros((frames, 3)), pelvis: np.outer(time, [0.1, 0, 0.2]) + np.array([0, 0.88, 0])}
    tips = {joint: np.array([0, 0, 0.1]) for joint in range(len(names)) if joint not in parents}
    rig = Animation(tuple(names), tuple(parents), np.array(offsets, float), tips, rotations, positions, 30.0)
    return rig, [parts[human.NAMES[joint]] for joint in LIMBS]


def with_fingers(rig, *, curl=0.6, names="{Side}Hand{Finger}{k}", metacarpals=False):
    """The rig with five fingers on each hand in place of its thumb stubs. Each finger joint curls towards the palm."""
    wrists = [rig.parents[rig.names.index(f"{side}Thumb")] for side in SIDES]
    added = []  # name, parent, offset, rotation vector
    for (side, x), wrist in zip(SIDES.items(), wrists, strict=True):
        for finger, z in {"Thumb": 0.04, "Index": 0.025, "Middle": 0, "Ring": -0.02, "Pinky": -0.04}.items():
            bone = np.array([0.02 * x, 0, 0.02]) if finger == "Thumb" else np.array([0.03 * x, 0, 0])
            offsets = [(0.03 * x, 0, 0.02) if finger == "Thumb" else (0.09 * x, 0, z), bone, bone, bone]
            if metacarpals and finger != "Thumb":
                offsets[:1] = [(0.02 * x, 0, z), (0.07 * x, 0, 0)]
            parent = wrist
            for k, offset in enumerate(offsets, 5 - len(offsets)):
                turn = np.cross(bone, [0, -1, 0]) / np.linalg.norm(bone) * curl * (k in (1, 2, 3))
                name = names.format(Side=side.title(), Finger=finger, k=k, n=len(added))
                added.append((name, parent, offset, turn))
                parent = len(rig.names) + len(added) - 1
    new_names, parents, offsets, turns = zip(*added, strict=True)
    ramp = np.linspace(0, 1, len(rig.rotations))[:, None, None]
    return dataclasses.replace(
        rig,
        names=rig.names + new_names,
        parents=rig.parents + parents,
        offsets=np.vstack([rig.offsets, offsets]),
        rotations=np.hstack([rig.rotations, Rotation.from_rotvec(ramp * turns).as_quat(scalar_first=True)]),
    )


def rebound(rig, frames, *, scale=1.0, world=None):
    """The same take after each joint's frame has been turned by one of `frames`, in other units and axes."""
    above = [frames[p] if p >= 0 else (world or Rotation.identity()).inv() for p in rig.parents]
    local = [
        (above[j].inv() * rotation(rig.rotations[:, j]) * frames[j]).as_quat(scalar_first=True)
        for j in range(len(above))
    ]
    return dataclasses.replace(
        rig,
        offsets=np.array([a.inv().apply(offset) for a, offset in zip(above, rig.offsets, strict=True)]) * scale,
        tips={j: frames[j].inv().apply(tip) * scale for j, tip in rig.tips.items()},
        rotations=np.stack(local, 1),
        positions={j: above[j].inv().apply(path) * scale for j, path in rig.positions.items()},
    )


def along_bones(rig):
    """Frames whose X axis follows each bone, so that the zero pose is no pose at all."""
    turns = Rotation.create_group("O")
    bones = [rig.offsets[rig.parents.index(j)] if j in rig.parents else rig.offsets[j] for j in range(len(rig.names))]
    return [turns[int((turns.apply([1, 0, 0]).round() @ bone).argmax())] for bone in bones]


def shaken(rig, seed=0):
    """With 5 degrees of noise about every axis, and a 60-degree pop in 1% of joint-frames."""
    rng, shape = np.random.default_rng(seed), (*rig.rotations.shape[:2], 3)
    pops = Rotation.random(shape[0] * shape[1], rng).apply([60, 0, 0]).reshape(shape)
    noise = Rotation.from_rotvec(rng.normal(0, 5, shape) + pops * (rng.random((*shape[:2], 1)) < 0.01), degrees=True)
    return dataclasses.replace(rig, rotations=(rotation(rig.rotations) * noise).as_quat(scalar_first=True))


def rotation(wxyz):
    return Rotation.from_quat(np.array(wxyz, float), scalar_first=True)


def degrees_between(a, b):
    return np.degrees((rotation(a).inv() * rotation(b)).magnitude())


def world_positions(rig):
    points, turns = [], []
    for joint, parent in enumerate(rig.parents):
        offset = np.array(np.broadcast_to(rig.positions.get(joint, rig.offsets[joint]), (len(rig.rotations), 3)))
        turn = rotation(rig.rotations[:, joint])
        points.append(offset if parent < 0 else points[parent] + turns[parent].apply(offset))
        turns.append(turn if parent < 0 else turns[parent] * turn)
    return np.stack(points, 1)


def bvh_text(rig):
    """The take as a BVH with a different rotation order at each joint."""
    columns = []

    def block(joint):
        order = ("ZXY", "XYZ", "YZX", "ZYX", "XZY", "YXZ")[joint % 6]
        channels = [f"{axis}rotation" for axis in order]
        if joint in rig.positions:
            channels = ["Xposition", "Yposition", "Zposition", *channels]
            columns.append(rig.positions[joint])
        columns.append(rotation(rig.rotations[:, joint]).as_euler(order, degrees=True, suppress_warnings=True))
        text = f"{'JOINT' if joint else 'ROOT'} {rig.names[joint]}\n{{\nOFFSET {row(rig.offsets[joint])}\n"
        text += f"CHANNELS {len(channels)} {' '.join(channels)}\n"
        text += "".join(block(child) for child, parent in enumerate(rig.parents) if parent == joint)
        return text + (f"End Site\n{{\nOFFSET {row(rig.tips[joint])}\n}}\n" if joint in rig.tips else "") + "}\n"

    def row(values):
        return " ".join(f"{value:.6f}" for value in values)

    header = f"HIERARCHY\n{block(0)}MOTION\nFrames: {len(rig.rotations)}\nFrame Time: {1 / rig.fps:.6f}\n"
    return header + "".join(row(values) + "\n" for values in np.hstack(columns))
