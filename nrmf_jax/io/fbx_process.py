"""The script in which `fbx.py` runs ufbx. It reads a request as JSON, answers on standard output, and ends.

It imports nothing of ours, so that it starts at once. The binding hands out references to elements without counting
them, and crashes once they are released. So all are held, and the process ends without cleaning up.
"""

import array
import contextlib
import json
import os
import sys
from typing import Any

_MEMORY = 8 << 30  # bytes; compressed arrays can claim any size
_HELD: list[Any] = []


def _held(items: Any) -> list[Any]:
    """One of ufbx's lists, as a list that is never freed."""
    _HELD.append(list(items))
    return _HELD[-1]


def _numbers(transform: Any) -> list[float]:
    return [*transform.translation, *transform.rotation, *transform.scale]


def _describe(ufbx: Any, scene: Any) -> dict[str, Any]:
    """All but the clips' values. The root is no node of the file's, so numbers are one less than ufbx's."""
    nodes = _held(scene.nodes)[1:]
    numbers = {node.element_id: number for number, node in enumerate(nodes)}
    poses = [bone for pose in _held(scene.poses) if pose.is_bind_pose for bone in _held(pose.bone_poses)]
    bind = [(bone.bone_node, bone.bone_to_world) for bone in poses]
    skinned = [(each.bone_node, each.bind_to_world) for each in _held(scene.skin_clusters) if each.bone_node]
    bones = {node.element_id for node, _ in skinned}
    return {
        "unit": scene.settings.unit_meters,
        "up": int(scene.settings.axes.up),
        "fps": scene.settings.frames_per_second,
        "nodes": [
            {
                "name": node.name,
                "parent": node.parent.typed_id - 1,
                "default": _numbers(node.local_transform),
                "pre": _angles(ufbx, node, "PreRotation"),
                "post": _angles(ufbx, node, "PostRotation"),
                "bone": node.attrib_type == ufbx.ElementType.BONE or node.element_id in bones,
                "prop": node.attrib_type in (ufbx.ElementType.MESH, ufbx.ElementType.CAMERA, ufbx.ElementType.LIGHT),
            }
            for node in nodes
        ],
        "bind": [(node.typed_id - 1, matrix) for node, matrix in bind + skinned],
        "clips": [_clip(stack, numbers) for stack in _held(scene.anim_stacks)],
    }


def _angles(ufbx: Any, node: Any, name: str) -> list[float]:
    found = ufbx.find_prop(node.props, name)
    return list(found.value_vec4[:3]) if found else [0, 0, 0]


def _clip(stack: Any, numbers: dict[int, int]) -> dict[str, Any]:
    moved = set()
    curves = []
    for layer in _held(stack.layers):
        for animated in _held(layer.anim_props):
            keyed = [curve.keyframes for curve in animated.anim_value.curves if curve and len(curve.keyframes)]
            if keyed and animated.element.element_id in numbers and animated.prop_name.startswith("Lcl"):
                moved.add(numbers[animated.element.element_id])
                curves += keyed
    keys = []
    if curves:
        first = min(curve[0].time for curve in curves)
        last = max(curve[len(curve) - 1].time for curve in curves)
        if max(first, stack.time_begin) < min(last, stack.time_end):  # A take may be a part of longer curves.
            first = max(first, stack.time_begin)
            last = min(last, stack.time_end)
        keys = [first, *(key.time for key in max(curves, key=len) if first < key.time < last), last]
    return {"name": stack.name, "nodes": sorted(moved), "keys": keys}


def _main() -> None:
    request = json.load(sys.stdin)
    sys.path[:] = request["modules"]
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
    import ufbx

    try:
        with open(request["path"], "rb") as file:
            content = file.read()
        if not content.startswith(b"Kaydara"):  # In text, only a line feed ends a comment.
            content = content.replace(b"\r", b"\n")
        scene = ufbx.load_memory(
            content,
            file_format=ufbx.FileFormat.FBX,
            ignore_geometry=True,
            ignore_embedded=True,
            load_external_files=False,
            inherit_mode_handling=ufbx.InheritModeHandling.COMPENSATE,
            node_depth_limit=request["depth"],
        )
        _HELD.append(scene)
        if "clip" in request:
            clip = _held(scene.anim_stacks)[request["clip"]].anim
            nodes = _held(scene.nodes)[1:]
            for node in (nodes[number] for number in request["nodes"]):
                rows = (_numbers(ufbx.evaluate_transform(clip, node, time)) for time in request["times"])
                sys.stdout.buffer.write(array.array("d", (value for row in rows for value in row)))
        else:
            sys.stdout.buffer.write(json.dumps(_describe(ufbx, scene)).encode())
    except Exception as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)
    sys.stdout.buffer.flush()
    os._exit(0)


if __name__ == "__main__":
    _main()
