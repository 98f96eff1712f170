"""What to tell someone about a kind of file that is not read, or not written."""

from pathlib import Path

_TO_GLB = "export it from there as GLB or FBX"
_MESH = "a mesh without a skeleton or motion; export the rigged figure as GLB, or a scan's points as PLY"
# Suffixes, and what such a file is, with the way to one that is read.
_KINDS = {
    ".asf": "an Acclaim skeleton; give the .amc file beside it",
    ".blend": f"a Blender project; {_TO_GLB}",
    ".ma .mb": "a Maya scene; export it from there as FBX",
    ".max .bip": "a file of 3ds Max; export it from there as FBX",
    ".c4d": f"a Cinema 4D project; {_TO_GLB}",
    ".duf": "a Daz Studio file; export it from there as FBX or BVH",
    ".imotion .rlmotion .iavatar": "a Reallusion file; export it from iClone as FBX",
    ".dae": "a COLLADA scene; import it into Blender and export it as GLB",
    ".usd .usda .usdc .usdz": "a USD scene; import it into Blender and export it as GLB",
    ".abc": "an Alembic cache, which has no skeleton; export the rig as GLB or FBX",
    ".obj .stl .off .3ds": _MESH,
    ".anim .unitypackage .prefab": "a Unity asset; give the FBX that it came from, or use Unity's FBX Exporter",
    ".uasset": "an Unreal asset; export it from the editor as FBX or GLB",
    ".vmd .vpd .pmx .pmd": "a MikuMikuDance file; import it into Blender with MMD Tools and export it as GLB",
    ".vroid": "a VRoid Studio project; export it from there as VRM",
    ".mvn .mvnx": "an Xsens recording; export it from MVN as BVH or FBX",
    ".htr": "a Motion Analysis skeleton take; export it from Cortex as BVH, or its markers as TRC or C3D",
    ".tak": "an OptiTrack take; export it from Motive as BVH, FBX or C3D",
    ".qtm": "a Qualisys recording; export it from QTM as C3D",
    ".x2d .x1d .mcp .vsk": "a Vicon system file; export the trial as C3D",
    ".mot .sto": "an OpenSim table, whose angles need their model; give the trial's markers as TRC or C3D",
    ".osim": "an OpenSim model, which has no motion; give the trial's markers as TRC or C3D",
    ".urdf .mjcf": "a robot's model, which has no motion; give a take of a human",
    ".mat": "a MATLAB file; load it with scipy.io.loadmat and save the joints as .npy, (frames, joints, 3)",
    ".h5 .hdf5 .slp": "an HDF5 file; export its points as CSV, or save them as .npy, (frames, joints, 3)",
    ".xls .xlsx .ods .numbers": "a spreadsheet; save the sheet of points as CSV",
    ".parquet .feather": "a data frame; save it as CSV",
    ".pcd .las .laz .e57 .xyz": "a point cloud; save each frame as PLY",
    ".bag .mcap .svo .svo2": "a sensor's recording; export its pictures as MP4, or its depth as a PLY for each frame",
    ".zip .tar .tgz .rar .7z": "an archive; unpack it and give the folder",
    ".safetensors .ckpt .onnx": "a network's weights, not motion; a prior is given as `prior`",
    ".heic .heif .avif .dng .cr2 .nef .arw": "a photo in a format that is not read; export it as JPEG",
    ".wav .mp3 .m4a .flac": "sound; give the video or the take",
    ".pdf .doc .docx .md .html .log": "a document; give the video or the take",
}
_BY_SUFFIX = {suffix: advice for suffixes, advice in _KINDS.items() for suffix in suffixes.split()}
# How files begin that are read once they have their usual suffix.
_BEGINNINGS = {
    b"glTF": ".glb",
    b"Kaydara FBX": ".fbx",
    b"; FBX": ".fbx",
    b"HIERARCHY": ".bvh",
    b"PathFileType": ".trc",
    b"\x93NUMPY": ".npy",
    b"ply": ".ply",
}
_BLENDER = (
    'blender -b --python-expr "import bpy; bpy.ops.wm.read_factory_settings(use_empty=True); '
    "bpy.context.scene.render.fps = 30; bpy.ops.import_scene.gltf(filepath='out.glb'); "
    # Without names of their own, all the embedded textures become the first.
    "[setattr(i, 'filepath_raw', i.name + '.png') for i in bpy.data.images]; "
    "bpy.ops.export_scene.fbx(filepath='out.fbx', add_leaf_bones=False, path_mode='COPY', embed_textures=True, "
    'bake_anim_use_nla_strips=False, bake_anim_simplify_factor=0)"'
)
FBX_ROUTE = f"FBX is read but not written; write out.glb, and convert that with: {_BLENDER}"


def why_unread(path: Path) -> str:
    """What the file is, and how to get one that is read."""
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX:
        return f"is {_BY_SUFFIX[suffix]}"
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(16)
        for beginning, usual in _BEGINNINGS.items():
            if start.startswith(beginning):
                return f"begins like a {usual} file; end its name in {usual}"
    what = f"{suffix[:20]} is not a kind of file that is read" if suffix else "has no suffix to tell its kind"
    return f"{what}; export motion as BVH, FBX or GLB, markers as C3D, video as MP4, or a photo as JPEG"
