"""Build the open body, in SMPL's layout, from Anny's MakeHuman-derived model.

    pip install anny==0.6.2
    python tools/build_body.py [OUTPUT]

Only Anny's own topology and CC0 assets are used, never its `smpl` or `smplx` ones.
"""

import heapq
import json
import sys
from pathlib import Path

import anny
import numpy as np
import safetensors.numpy
import scipy.optimize
import scipy.sparse
import torch
from anny.shape_distribution import SimpleShapeDistribution
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.io import body_file
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.smpl_take import SMPL_PELVIS, up_rotation

SAMPLES, BETAS, HALF_VERTICES, INFLUENCES, NEAR = 400, 10, 2100, 4, 300
FLIP = np.array([-1, 1, 1])
JOINT = {name: j for j, name in enumerate(human.NAMES)}
LIMBS = {"hip": "thigh", "knee": "calf", "ankle": "foot", "foot": "ball"}
LIMBS |= {"collar": "clavicle", "shoulder": "upperarm", "elbow": "lowerarm", "wrist": "hand"}
BONES = {"pelvis": "pelvis", "spine1": "spine_01", "spine2": "spine_02", "spine3": "spine_03", "neck": "neck_01"}
BONES |= {"head": "head"} | {f"{s}_{ours}": f"{its}_{s[0]}" for ours, its in LIMBS.items() for s in ("left", "right")}
# Where SMPL has these joints, as a share of the way from the hips to the neck, and metres behind that line.
TRUNK = {"pelvis": (0.11, 0.0), "spine1": (0.29, 0.025), "spine2": (0.51, 0.02), "spine3": (0.62, 0.0)}


def sample_adults() -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """Y-up vertices and bone heads of many adults in Anny's A-pose, the faces, and weights on our 22 joints."""
    torch.manual_seed(0)
    model = anny.Anny(rig="game_engine", skinning_method="lbs", phenotype_blendshapes="original")
    ages = torch.distributions.Uniform(*torch.tensor([18.0, 65.0], dtype=model.dtype))
    phenotypes = SimpleShapeDistribution(model, morphological_age_distribution=ages).sample(SAMPLES)[1]
    vertices, heads = [], []
    for start in range(0, SAMPLES, 50):
        with torch.no_grad():
            output = model(phenotype_kwargs={key: value[start : start + 50] for key, value in phenotypes.items()})
        vertices.append(output["rest_vertices"].numpy() @ up_rotation("z").T)
        heads.append(output["rest_bone_heads"].numpy() @ up_rotation("z").T)

    ours, heirs = {bone: JOINT[name] for name, bone in BONES.items()}, []
    for bone, parent in zip(model.bone_labels, model.bone_parents, strict=True):
        heirs.append(ours.get(bone, heirs[parent] if parent >= 0 else 0))
    weights = np.zeros((vertices[0].shape[1], 22))
    columns = np.array(heirs)[model.vertex_bone_indices.numpy()]
    np.add.at(weights, (np.arange(len(weights))[:, None], columns), model.vertex_bone_weights.numpy())
    by_bone = dict(zip(model.bone_labels, np.concatenate(heads).swapaxes(0, 1), strict=True))
    return np.concatenate(vertices), by_bone, model.faces.numpy(), weights


def left_skin(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The faces of the left half of the largest surface, which leaves out the eyes and the tongue."""
    edges = (faces.ravel(), np.roll(faces, 1, 1).ravel())
    graph = scipy.sparse.coo_array((np.ones(faces.size), edges), (len(vertices),) * 2)
    part = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return faces[(part[faces[:, 0]] == np.bincount(part).argmax()) & (vertices[faces, 0].min(1) > -1e-6)]


def decimate(vertices: np.ndarray, faces: np.ndarray, count: int) -> np.ndarray:
    """Collapse vertices onto neighbours, least quadric error first, until `count` are in use.

    The survivors do not move, so they keep their weights and their meaning in every sample; the seam stays at x = 0.
    """

    def normals(triangles: np.ndarray) -> np.ndarray:
        corners = vertices[triangles]
        cross = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        return cross / (np.linalg.norm(cross, axis=1, keepdims=True) + 1e-20)

    faces, original = faces.copy(), normals(faces)
    points, seam = np.c_[vertices, np.ones(len(vertices))], np.abs(vertices[:, 0]) < 1e-6
    planes = np.c_[original, -(original * vertices[faces[:, 0]]).sum(1)]
    quadrics = np.zeros((len(vertices), 4, 4))
    np.add.at(quadrics, faces, np.einsum("fi,fj->fij", planes, planes)[:, None])
    around: dict[int, set[int]] = {}
    for face, corners in enumerate(faces.tolist()):
        for corner in corners:
            around.setdefault(corner, set()).add(face)

    def ring(vertex: int) -> set[int]:
        return set(faces[list(around[vertex])].ravel().tolist()) - {vertex}

    def cost(a: int, b: int) -> float:
        # The second term keeps triangles small enough to bend.
        return points[b] @ (quadrics[a] + quadrics[b]) @ points[b] + 0.5 * np.sum((points[a] - points[b]) ** 2)

    heap = sorted((cost(a, b), a, b) for a in around for b in ring(a))
    while len(around) > count:
        queued, a, b = heapq.heappop(heap)
        if a not in around or b not in around or not (lost := around[a] & around[b]):
            continue
        if (now := cost(a, b)) > queued:
            heapq.heappush(heap, (now, a, b))
            continue
        shared, kept = ring(a) & ring(b), sorted(around[a] - lost)
        moved = np.where(faces[kept] == a, b, faces[kept])
        leaves_seam = seam[a] and len(lost) > 1
        pinches = len(shared) > len(lost) or (seam[b] and not seam[a] and seam[list(ring(a) - shared - {b})].any())
        if leaves_seam or pinches or not kept or ((normals(moved) * original[kept]).sum(1) < 0.3).any():
            continue
        faces[kept] = moved
        quadrics[b] += quadrics[a]
        around[b] |= around.pop(a)
        for vertex in (b, *shared):
            around[vertex] -= lost
        for vertex in ring(b):
            heapq.heappush(heap, (cost(vertex, b), vertex, b))
            heapq.heappush(heap, (cost(b, vertex), b, vertex))
    return faces[sorted(set().union(*around.values()))]


def t_pose(vertices: np.ndarray, heads: dict[str, np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One adult's left half in the human preset's pose, with flat feet and palms down, and all the joints."""
    joints = np.array([heads[BONES[name]] for name in human.NAMES])
    turns = [Rotation.identity()] * 22
    turns[JOINT["left_collar"]] = Rotation.from_euler("z", 10, degrees=True)
    for child in (JOINT[f"left_{part}"] for part in ("knee", "ankle", "elbow", "wrist")):
        joint = human.PARENTS[child]
        above = turns[human.PARENTS[joint]]
        bone = above.apply(joints[child] - joints[joint])
        turns[joint] = Rotation.align_vectors(human.SKELETON.offsets[child], bone)[0] * above
    hand = [heads["middle_01_l"] - heads["hand_l"], heads["index_01_l"] - heads["pinky_01_l"]]
    turns[JOINT["left_wrist"]] = Rotation.align_vectors([[1, 0, 0], [0, 0, 1]], hand, [np.inf, 1])[0]

    posed = joints.copy()
    for joint, parent in enumerate(human.PARENTS[1:], 1):
        posed[joint] = posed[parent] + turns[parent].apply(joints[joint] - joints[parent])
    skinned = sum(weights[:, [j]] * (turns[j].apply(vertices - joints[j]) + posed[j]) for j in range(22))

    posed[JOINT["left_collar"]] += 0.3 * (posed[JOINT["left_shoulder"]] - posed[JOINT["left_collar"]])
    right = [j for j, name in enumerate(human.NAMES) if name.startswith("right")]
    posed[right] = posed[human.MIRROR[right]] * FLIP
    hips = posed[human.indices("hip")].mean(0)
    for name, (share, behind) in TRUNK.items():
        posed[JOINT[name]] = hips + share * (posed[JOINT["neck"]] - hips) - [0, 0, behind]
    return skinned - posed[0] + SMPL_PELVIS, posed - posed[0] + SMPL_PELVIS


def trunk_weights(weights: np.ndarray, vertices: np.ndarray, joints: np.ndarray) -> np.ndarray:
    """Share the trunk's weight again, so that it bends at our spine joints."""
    trunk = [JOINT[name] for name in TRUNK]
    ramp = np.clip((vertices[:, [1]] - joints[trunk[1:], 1]) / 0.16 + 0.5, 0, 1)
    above = np.c_[np.ones(len(ramp)), ramp**2 * (3 - 2 * ramp), np.zeros(len(ramp))]
    weights = weights.copy()
    weights[:, trunk] = weights[:, trunk].sum(1, keepdims=True) * -np.diff(above)
    return weights


def regress_joints(basis: np.ndarray, joint_basis: np.ndarray, mirror: np.ndarray) -> np.ndarray:
    """Mirrored, convex weights that give the joints from nearby vertices, for the mean and each component."""
    regressor = np.zeros((22, basis.shape[1]))
    for joint in range(22):
        near = KDTree(basis[0]).query(joint_basis[0, joint], NEAR)[1]
        local = basis[:, near] - joint_basis[:, [joint]]
        rows = np.vstack([local.swapaxes(1, 2).reshape(-1, NEAR), np.ones(NEAR), 1e-3 * np.eye(NEAR)])
        regressor[joint, near] = scipy.optimize.nnls(rows, np.eye(len(rows))[-NEAR - 1])[0]
    regressor += regressor[human.MIRROR][:, mirror]
    return regressor / regressor.sum(1, keepdims=True)


def largest(name: str, matrix: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """The largest entries of each row, scaled to sum to 1."""
    indices = np.argsort(-matrix, 1, kind="stable")[:, :count]
    values = np.take_along_axis(matrix, indices, 1)
    values = values / values.sum(1, keepdims=True)
    return {f"{name}_indices": indices.astype(np.uint16), f"{name}_values": values.astype(np.float32)}


def main(output: Path) -> None:
    vertices, heads, faces, weights = sample_adults()
    faces = decimate(vertices.mean(0), left_skin(vertices.mean(0), faces), HALF_VERTICES)
    kept, faces = np.unique(faces, return_inverse=True)
    vertices, weights = vertices[:, kept], weights[kept]
    seam = np.abs(vertices[0, :, 0]) < 1e-6
    adults = [t_pose(vertices[n], {bone: at[n] for bone, at in heads.items()}, weights) for n in range(SAMPLES)]
    vertices, joints = (np.array(part) for part in zip(*adults, strict=True))

    vertices[:, seam, 0] = 0
    weights[seam] = (weights[seam] + weights[seam][:, human.MIRROR]) / 2
    twin = np.where(seam, np.arange(len(seam)), len(seam) + np.cumsum(~seam) - 1)
    mirror = np.r_[twin, np.flatnonzero(~seam)]
    vertices = np.concatenate([vertices, vertices[:, ~seam] * FLIP], 1)
    faces = np.vstack([faces, twin[faces][:, ::-1]])
    weights = trunk_weights(np.vstack([weights, weights[~seam][:, human.MIRROR]]), vertices.mean(0), joints.mean(0))
    # Of a left-right pair on the seam, both stay or both go.
    weights[weights <= np.sort(weights, 1)[:, [-INFLUENCES - 1]]] = 0

    centred = (vertices - vertices.mean(0)).reshape(SAMPLES, -1)
    variances, scores = (part[..., ::-1] for part in np.linalg.eigh(centred @ centred.T))
    betas = scores[:, :BETAS] * np.sqrt(SAMPLES)
    betas *= np.sign(np.ptp(vertices[..., 1], axis=1) @ betas)  # More is taller.
    mixing = np.vstack([np.ones(SAMPLES), betas.T]) / SAMPLES
    basis, joint_basis = np.tensordot(mixing, vertices, 1), np.tensordot(mixing, joints, 1)
    regressor = regress_joints(basis, joint_basis, mirror)

    arrays = {
        "v_template": basis[0].astype(np.float32),
        "shapedirs": np.moveaxis(basis[1:], 0, -1).astype(np.float16),
        "f": faces.astype(np.uint16),
        "kintree_table": np.array([human.PARENTS, range(22)], np.int32),
        **largest("weights", weights, INFLUENCES),
        **largest("J_regressor", regressor, (regressor > 0).sum(1).max()),
    }
    header = json.dumps({"version": body_file.VERSION, "source": f"anny {anny.__version__}"})
    contiguous = {key: np.ascontiguousarray(array) for key, array in arrays.items()}
    with atomic_path(output) as scratch:
        scratch.write_bytes(safetensors.numpy.save(contiguous, {body_file.FORMAT: header}))
    error = np.linalg.norm(np.tensordot(SAMPLES * mixing.T, regressor @ basis, 1) - joints, axis=-1).mean()
    print(f"{output}: {len(mirror)} vertices, {len(faces)} faces, {output.stat().st_size // 1000} KB")
    print(f"{BETAS} betas hold {variances[:BETAS].sum() / variances.sum():.2%} of the variance")
    print(f"the model's joints are {1000 * error:.2f} mm from the samples' own")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else body_file.SHIPPED)
