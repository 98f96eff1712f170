"""Which joints of a rig are which joints of a human. Names find the extremities, and the tree gives the rest."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from nrmf_jax.body import human
from nrmf_jax.errors import InputError
from nrmf_jax.rigs import anatomy
from nrmf_jax.rigs.rig import Animation, Stated, descendants, lineage

SIDES = ("left", "right")
SPINE = ("spine1", "spine2", "spine3")
# The words for a limb's end, and for the joint above it.
_WORDS = {
    "wrist": ("hand|wrist", "forearm|lowerarm|lowarm|elbow|radius"),
    "ankle": ("foot|ankle", "shin|calf|knee|lowerleg|lowleg|tibia|(?<=t)leg"),
}
_FAMILIES = {
    "Mixamo": "mixamorig",
    "Biped": r"^bip\d",
    "Acclaim": "^(lfemur|lhipjoint)$",
    "Daz": "^lshldr",
    "Unreal": "^calfl$",
    "Rokoko": "inhandindex",
    "MotionBuilder": "leftupleg$",
}
_FIX = "name its joints in a `mapping` file"


def identify(rig: Animation, mapping: Mapping[str, str] | None, stated: Stated) -> dict[str, int]:
    """`recognise`, helped by what the file states; or else by the rig's shape, where its names say too little."""
    table = {part: rig.names[joint] for part, joint in stated.parts.items() if part in human.NAMES}
    try:
        return recognise(rig.names, rig.parents, table | dict(mapping or {}))
    except InputError:
        if mapping or table or (shaped := anatomy.find_parts(rig.filled())) is None:
            raise
    return _complete(rig.names, rig.parents, shaped)


def recognise(
    names: Sequence[str], parents: tuple[int, ...], mapping: Mapping[str, str] | None = None
) -> dict[str, int]:
    """The rig's joint for each human joint that it has.

    The pelvis, spine3, head and the three joints of each limb are always there. A rig with no spine has its pelvis
    as spine3. `mapping` gives the rig's names for some human joints, and overrides what would be found.
    """
    return _complete(names, parents, _given(names, mapping or {}))


def _complete(names: Sequence[str], parents: tuple[int, ...], given: Mapping[str, int]) -> dict[str, int]:
    found = dict(given)
    plain = [_plain(name) for name in names]
    for side in SIDES:
        for end, above in (("wrist", ("elbow", "shoulder")), ("ankle", ("knee", "hip"))):
            if f"{side}_{end}" not in found:
                found[f"{side}_{end}"] = _extremity(plain, parents, side, end)
            joint = found[f"{side}_{end}"]
            for part in above:
                chain = [j for j in lineage(parents, joint)[:-1] if not _is_helper(plain, parents, j)]
                joint = found.setdefault(f"{side}_{part}", chain[-1] if chain else -1)

    _check_distinct(found, names)

    pelvis = found.setdefault("pelvis", _fork(parents, found["left_hip"], found["right_hip"]))
    chest = _fork(parents, found["left_shoulder"], found["right_shoulder"])
    if min(pelvis, chest) < 0:
        raise InputError(f"its arms and legs do not branch from one body; {_FIX}")
    # Biped hangs the clavicles from the neck.
    chest = found.setdefault("spine3", parents[chest] if "neck" in plain[chest] and chest != pelvis else chest)
    if "head" not in found:
        found["head"] = _head(plain, parents, chest)

    spine = _below(parents, pelvis, chest)
    if len(spine) > 1:
        found.setdefault("spine1", spine[0])
    if len(spine) > 2:
        found.setdefault("spine2", spine[len(spine) // 2])
    if neck := _below(parents, chest, found["head"])[:-1]:
        found.setdefault("neck", neck[0])
    for side in SIDES:
        if collar := _below(parents, found["head"], found[f"{side}_shoulder"])[:-1]:
            found.setdefault(f"{side}_collar", collar[0])
        ankle = found[f"{side}_ankle"]
        toes = [j for j in descendants(parents, ankle) if re.search("toe|ball|(?<!fore)foot", plain[j])]
        if toes := [j for j in toes if not re.search("end|nub|tip|twist|roll|heel", plain[j])]:
            found.setdefault(f"{side}_foot", toes[0])
    _check_distinct(found, names)
    _check_tree(found, names, parents)
    return found


def family(names: Sequence[str]) -> str:
    """The naming convention. It hints at the rest pose, and plays no part in finding the joints."""
    plain = [_plain(name) for name in names]
    wanted = ("pelvis", "spine3", "(left|l)hip", "(left|l)collar", "(left|l)ankle", "(left|l)foot")
    if all(any(re.search(f"{word}$", name) for name in plain) for word in wanted):
        return "SMPL"
    return next((kind for kind, sign in _FAMILIES.items() if any(re.search(sign, name) for name in plain)), "humanoid")


def _plain(name: str) -> str:
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", name).lower())


def _given(names: Sequence[str], mapping: Mapping[str, str]) -> dict[str, int]:
    def fold(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold()  # Accents and spaces can be stored in several ways.

    folded = [fold(name) for name in names]
    for part, name in mapping.items():
        if part not in human.NAMES:
            raise InputError(f"the mapping has the key {part!r}; its keys must be among {', '.join(human.NAMES)}")
        if fold(name) not in folded:
            raise InputError(f"the mapping names {name!r}, which is no joint of this rig; correct the mapping")
    return {part: names.index(n) if n in names else folded.index(fold(n)) for part, n in mapping.items()}


def _extremity(plain: list[str], parents: tuple[int, ...], side: str, end: str) -> int:
    def named(words: str) -> list[int]:
        mark = f"({side}|{side[0]})"
        pattern = re.compile(rf"({mark}({words})|({words}){mark})(joint|jnt|bone)?\d*$")
        usable = (j for j, name in enumerate(plain) if not name.startswith("ik") and len(lineage(parents, j)) > 2)
        return [j for j in usable if pattern.search(plain[j]) and not _is_helper(plain, parents, j)]

    ends = named(_WORDS[end][0]) or [
        j for above in named(_WORDS[end][1]) for j in descendants(parents, above) if not _is_helper(plain, parents, j)
    ]
    if not ends:
        raise InputError(f"not a humanoid rig that is recognised: no joint is named like a {side} {end}; {_FIX}")
    return ends[0]


def _is_helper(plain: list[str], parents: tuple[int, ...], joint: int) -> bool:
    """Whether a joint only spreads a limb's twist."""
    name = plain[joint]
    # Acclaim's wrist, which its BVH conversions call the hand, leaves the bending to the next joint.
    acclaim = name.endswith("wrist") and plain[parents[joint]].endswith("radius")
    converted = name.endswith("hand") and "lhipjoint" in plain and name.replace("hand", "fingerbase") in plain
    # Rigify splits a bone into `forearm.L` and `forearm.L.001`.
    segment = re.fullmatch(rf"{plain[parents[joint]]}00\d", name) and re.search("arm|thigh|shin", name)
    return acclaim or converted or bool(segment or re.search(r"twist|roll(\d*|[lr]|left|right)$", name))


def _head(plain: list[str], parents: tuple[int, ...], chest: int) -> int:
    above = descendants(parents, chest)
    necks = [j for j in above if "neck" in plain[j]]
    heads = [j for j in above if "head" in plain[j]]
    if not heads and not necks:
        raise InputError(f"not a humanoid rig that is recognised: no joint is named like a head; {_FIX}")
    return (heads or descendants(parents, necks[-1]) or necks[::-1])[0]


def _fork(parents: tuple[int, ...], a: int, b: int) -> int:
    return max(set(lineage(parents, a)) & set(lineage(parents, b)), default=-1)


def _below(parents: tuple[int, ...], top: int, joint: int) -> list[int]:
    """The joints down to `joint`, from where its line leaves that of `top`."""
    return [j for j in lineage(parents, joint) if j > _fork(parents, top, joint)]


def _check_distinct(found: dict[str, int], names: Sequence[str]) -> None:
    for part, joint in found.items():
        twins = [other for other in found if found[other] == joint and other != part]
        if joint >= 0 and twins and {part, *twins} != {"pelvis", "spine3"}:
            raise InputError(f"joint {names[joint]!r} would be both the {part} and the {twins[0]}; {_FIX}")


def _check_tree(found: dict[str, int], names: Sequence[str], parents: tuple[int, ...]) -> None:
    for part, joint in found.items():
        chain = [human.NAMES[j] for j in lineage(human.PARENTS, human.NAMES.index(part))[:-1]]
        above = [name for name in chain if name in found][-1:]
        # Some rigs hang the spine beside the pelvis, from a common root.
        beside = above == ["pelvis"] and part in SPINE and _fork(parents, found["pelvis"], joint) >= 0
        if above and not beside and found[above[0]] not in lineage(parents, joint):
            raise InputError(f"the {part}, {names[joint]!r}, does not hang from the {above[0]}; {_FIX}")
