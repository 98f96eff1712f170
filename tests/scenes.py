"""glTF and text FBX files of made-up rigs, and a glTF player, all written from the specifications."""

import base64
import json
import struct

import numpy as np
from rigs import rotation
from scipy.spatial.transform import Rotation

_TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
_COMPONENTS = {5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
_TICKS = 46186158000  # in one of FBX's seconds


class Document:
    """A rig under an armature node. Its nodes rest at `rest`, a quaternion for each joint, and are in reverse order."""

    def __init__(self, rig, *, armature=None, rest=None, clips=("take",)):
        self.count = len(rig.names)
        self.blob = bytearray()
        self.json = {"asset": {"version": "2.0"}, "accessors": [], "bufferViews": [], "animations": []}
        nodes = [
            {"name": name, "translation": rig.offsets[joint].tolist()}
            | ({} if rest is None else {"rotation": np.roll(rest[joint], -1).tolist()})
            | ({"children": below} if (below := self.children(rig, joint)) else {})
            for joint, name in enumerate(rig.names)
        ]
        self.json["nodes"] = [*nodes[::-1], {"name": "Armature", "children": [self.node(0)], **(armature or {})}]
        self.json |= {"scenes": [{"nodes": [self.count]}], "skins": [{"joints": list(range(self.count))}]}
        times = np.arange(len(rig.rotations)) / rig.fps
        for name in clips:
            self.json["animations"].append({"name": name, "channels": [], "samplers": []})
            for joint in range(self.count):
                self.animate(joint, "rotation", times, np.roll(rig.rotations[:, joint], -1, -1))
            for joint, path in rig.positions.items():
                self.animate(joint, "translation", times, np.add(path, [0, 0, len(self.json["animations"]) - 1]))

    def node(self, joint):
        return self.count - 1 - joint

    def children(self, rig, joint):
        return [self.node(child) for child, parent in enumerate(rig.parents) if parent == joint]

    def store(self, values, component=5126, **more):
        values = np.asarray(values, _COMPONENTS[component]).reshape(len(values), -1)
        self.json["bufferViews"].append({"buffer": 0, "byteOffset": len(self.blob), "byteLength": values.nbytes})
        self.blob += values.tobytes()
        view = len(self.json["bufferViews"]) - 1
        accessor = {"bufferView": view, "componentType": component, "count": len(values)}
        self.json["accessors"].append(accessor | {"type": _TYPES[values.shape[1]], **more})
        return len(self.json["accessors"]) - 1

    def animate(self, joint, path, times, values, interpolation="LINEAR", **how):
        animation = self.json["animations"][-1]
        target = {"node": self.node(joint), "path": path}
        animation["channels"] = [channel for channel in animation["channels"] if channel["target"] != target]
        animation["channels"].append({"target": target, "sampler": len(animation["samplers"])})
        sampler = {"input": self.store(times), "output": self.store(values, **how), "interpolation": interpolation}
        animation["samplers"].append(sampler)

    def save(self, path, uri=None):
        self.json["buffers"] = [{"byteLength": len(self.blob)}]
        if path.suffix == ".gltf":
            self.json["buffers"][0]["uri"] = uri or "data:;base64," + base64.b64encode(self.blob).decode()
            path.write_text(json.dumps(self.json))
            return path
        text = json.dumps(self.json).encode()
        text += b" " * (-len(text) % 4)
        chunks = (
            struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(self.blob), b"BIN") + self.blob
        )
        path.write_bytes(struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks)
        return path


def parse(path):
    """A GLB's JSON, and a function from an accessor to its values."""
    data = path.read_bytes()
    magic, version, total, length = struct.unpack_from("<4sIII", data)
    assert (magic, version, total, length % 4) == (b"glTF", 2, len(data), 0)
    document = json.loads(data[20 : 20 + length])

    def array(index):
        accessor = document["accessors"][index]
        start = 28 + length + document["bufferViews"][accessor["bufferView"]]["byteOffset"]
        width = next(width for width, name in _TYPES.items() if name == accessor["type"])
        return np.frombuffer(data, _COMPONENTS[accessor["componentType"]], accessor["count"] * width, start).reshape(
            -1, width
        )

    return document, array


def world_matrices(path, time, clip=0):
    """By node, at the time of a key. Between keys it is only near."""
    document, array = parse(path)
    nodes, animation = document["nodes"], document["animations"][clip]
    for channel in animation["channels"]:
        sampler = animation["samplers"][channel["sampler"]]
        keys = [np.interp(time, array(sampler["input"])[:, 0], axis) for axis in array(sampler["output"]).T]
        nodes[channel["target"]["node"]][channel["target"]["path"]] = keys
    world = {}

    def visit(index, above):
        node, local = nodes[index], np.eye(4)
        local[:3, :3] = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix() * node.get("scale", 1)
        local[:3, 3] = node.get("translation", 0)
        world[index] = above @ (np.reshape(node["matrix"], (4, 4)).T if "matrix" in node else local)
        for child in node.get("children", []):
            visit(child, world[index])

    for root in document["scenes"][0]["nodes"]:
        visit(root, np.eye(4))
    return world


def played(path, names, times, clip=0):
    """The world matrices of the nodes with these names, (times, names, 4, 4)."""
    nodes = [node.get("name") for node in parse(path)[0]["nodes"]]
    frames = (world_matrices(path, time, clip) for time in times)
    return np.array([[world[nodes.index(name)] for name in names] for world in frames])


def fbx_text(rig, pre_rotations, *, unit_cm=1.0, up_axis=1):
    """The take with a pre-rotation and another rotation order at each joint."""
    objects, links = [], []
    ticks = ",".join(str(round(frame / rig.fps * _TICKS)) for frame in range(len(rig.rotations)))

    def curves(model, name, values):
        node = 10 * model + len(name)
        objects.append(f'AnimationCurveNode: {node}, "AnimCurveNode::{name[4]}", "" {{\n}}')
        links.extend([f'C: "OO",{node},2', f'C: "OP",{node},{model}, "{name}"'])
        for index, (axis, column) in enumerate(zip("XYZ", values.T, strict=True)):
            count = len(column)
            objects.append(
                f'AnimationCurve: {10 * node + index}, "AnimCurve::", "" {{\nKeyTime: *{count} {{\na: {ticks}\n}}\n'
                f"KeyValueFloat: *{count} {{\na: {row(column)}\n}}\nKeyAttrFlags: *1 {{\na: 4\n}}\n"
                f"KeyAttrDataFloat: *4 {{\na: 0,0,0,0\n}}\nKeyAttrRefCount: *1 {{\na: {count}\n}}\n}}"
            )
            links.append(f'C: "OP",{10 * node + index},{node}, "d|{axis}"')

    def row(values):
        return ",".join(f"{value:.7f}" for value in values)

    for joint, name in enumerate(rig.names):
        model, order = 1000 + 10 * joint, joint % 6
        own = pre_rotations[joint].inv() * rotation(rig.rotations[:, joint])
        axes = ("xyz", "xzy", "yzx", "yxz", "zxy", "zyx")[order]
        angles = own.as_euler(axes, degrees=True, suppress_warnings=True)[:, [axes.index(axis) for axis in "xyz"]]
        pre = pre_rotations[joint].as_euler("xyz", degrees=True, suppress_warnings=True)
        objects.append(
            f'Model: {model}, "Model::{name}", "LimbNode" {{\nProperties70: {{\nP: "RotationActive", "bool", "", "",1\n'
            f'P: "RotationOrder", "enum", "", "",{order}\nP: "PreRotation", "Vector3D", "Vector", "",{row(pre)}\n'
            f'P: "Lcl Translation", "Lcl Translation", "", "A",{row(rig.offsets[joint])}\n'
            f'P: "Lcl Rotation", "Lcl Rotation", "", "A",{row(angles[0])}\n}}\n}}'
        )
        links.append(f'C: "OO",{model},{1000 + 10 * rig.parents[joint] if joint else 0}')
        curves(model, "Lcl Rotation", angles)
        if joint in rig.positions:
            curves(model, "Lcl Translation", rig.positions[joint])
    objects += ['AnimationStack: 1, "AnimStack::Armature|take", "" {\n}', 'AnimationLayer: 2, "AnimLayer::", "" {\n}']
    settings = {"UpAxis": up_axis, "FrontAxis": 3 - up_axis, "FrontAxisSign": 3 - 2 * up_axis, "TimeMode": 6}
    stated = "".join(f'P: "{name}", "int", "Integer", "",{value}\n' for name, value in settings.items())
    return (
        "; FBX 7.4.0 project file\nFBXHeaderExtension: {\nFBXVersion: 7400\n}\nGlobalSettings: {\nProperties70: {\n"
        f'{stated}P: "UnitScaleFactor", "double", "Number", "",{unit_cm}\n}}\n}}\n'
        + "Objects: {\n"
        + "\n".join(objects)
        + '\n}\nConnections: {\nC: "OO",2,1\n'
        + "\n".join(links)
        + "\n}\n"
    )
