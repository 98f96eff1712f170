"""Where labelled markers sit on a human, and the names that laboratories give them.

The names are those of Vicon (Plug-in Gait, CGM2, Shogun), OpenSim (gait2392, Rajagopal), OpenCap, Qualisys (sports,
animation, CAST, IOR), OptiTrack (Baseline, Biomech), Cortex (Helen Hayes), AnyBody's examples, Motek's HBM, and the
sets of rigid clusters that are usual with Visual3D.
"""

import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from nrmf_jax.body import human
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError

FEWEST = 4  # known markers for a fit
LOOSE = 0.04  # metres: a site that varies this much names a region, which several markers may share

# Each row is a site in the T-pose:
#   its names. The first is ours, and begins with `*` if there is one on each side. `+` joins `_WORDS` in any order;
#   the joint that carries it;
#   the point it is measured from: a share of the way along that joint's bone, or from the hips up to the shoulders;
#   its place from there on the left side of an average adult, and how much that varies, in centimetres.
_SKIN = (
    ("*FHD hdf ah head+front", "head", 0, (6, 10, 7), 2.5),
    ("*BHD hdb ph head+back", "head", 0, (6, 7, -9), 2.5),
    ("*Temple temp head hd head+side", "head", 0, (8, 7, 1), 2.5),
    ("Forehead head+front fhead fhd sgl glabella", "head", 0, (0, 9, 10), 2.5),
    ("RearHead head+back bhead bhd", "head", 0, (0, 8, -10), 2.5),
    ("C7 cv7 t1 tv1", "spine3", 1, (0, 8, -8), 2),
    ("TV2 t2 tv3 tv4 spinethoracic2 spine+top back+top", "spine3", 1, (0, 3, -10), 3),
    ("TV7 t7 tv6 t6 mai", "spine3", 0.75, (0, 0, -12), 3),
    ("T10 tv10 t8 tv8", "spine2", 0.65, (0, 0, -12), 3),
    ("T12 tv12 lv1 spinethoracic12", "spine2", 0.5, (0, 0, -11), 3),
    ("CLAV clavicle ster sjn snj ij jn", "spine3", 1, (0, 0, 7), 2),
    ("*Clavicle clav sternum", "spine3", 1, (4, 0, 6), 3),
    ("Chest sternum sme", "spine3", 0.88, (0, 0, 10), 4),
    ("STRN", "spine3", 0.7, (0, 0, 13), 3),
    ("XIPH xyph xiphoid xyphoid xip xp xpro sxs px", "spine3", 0.7, (0, 0, 13), 3),
    ("*BAK bac back off offset scap scapula sia srs", "spine3", 0.85, (8, 0, -12), 4),
    ("UpperBack", "spine3", 0.8, (0, 0, -12), 5),
    ("LowerBack", "spine2", 0.42, (0, 0, -12), 5),
    ("*SHO acr acromion acromium ac caj saj sae shoulder+top", "collar", 1, (0, 6.5, -1), 1.5),
    ("*PSH bsh saa shoulder+back", "collar", 1, (0, 3, -6), 3),
    ("*ASH fsh shoulder+front", "collar", 1, (0, 0, 6), 3),
    ("*UPA arm delt", "shoulder", 0.55, (0, 5, -2), 4),
    ("*ELB elbow+lateral elbow+out lelbow lelb ell hle lel lee", "shoulder", 1, (0, 4, -1.5), 1),
    ("*MEL elbow+medial elbow+in melbow melb elm iel hme mee", "shoulder", 1, (0, -4.5, 0), 1),
    ("*UOA olecranon", "elbow", 0, (1, 0, -3.5), 1.5),
    ("*FRM", "elbow", 0.5, (0, 4, -1), 4),
    ("*WRA iwr wrist+in", "wrist", 0, (0, 2, 4.5), 1.5),
    ("*WRB owr wrist+out", "wrist", 0, (0, 2, -5.5), 1.5),
    ("*RSP radius rad wrist+radius styloid+radius faradius wrist+lateral lwrist lw", "wrist", 0, (0, 0.5, 3.5), 1.5),
    ("*USP uhe ulna uln wrist+ulna styloid+ulna faulna wrist+medial mwrist mw", "wrist", 0, (0, 1, -3.5), 1.5),
    ("*WRI", "wrist", 0, (0, 2.5, 0), 1.5),
    ("*FIN finger hm3", "wrist", 0, (8, 2.5, 0), 1.5),
    ("*HM2 hand2 hmc2 ihand mc2 mcp2 hand+in", "wrist", 0, (8, 2, 2.5), 2),
    ("*HM5 hand5 hmc5 ohand mc5 mcp5 hand+out", "wrist", 0, (7, 2, -3.5), 2),
    ("*Hand", "wrist", 0, (7, 2, 0), 4),
    ("*FWT waist+front", "pelvis", 0, (12, 10, 8), 2.5),
    ("*BWT waist+back", "pelvis", 0, (7, 12, -12), 2.5),
    ("*ASI asis ias sias", "pelvis", 0, (12, 8, 7), 1.5),
    ("*PSI psis ips sips", "pelvis", 0, (4.5, 11, -12), 1.5),
    ("*ICT ic ilc iliac crest iliac+crest waist mwt", "pelvis", 0, (15, 13, -2), 2.5),
    ("SACR sacrum sacral sac vsacral vsac waist+back", "pelvis", 0, (0, 10, -12), 2),
    ("PelvisBack", "pelvis", 0, (0, 9, -13), 4),
    ("*GTR gt gtro ftc tro troc troch trochanter greatertrochanter", "hip", 0, (10, -1, -1), 2.5),
    ("*THI", "hip", 0.45, (7, 0, 2), 5),
    ("*ThighFront thigh+front thigh+front+low thap thad pas patella", "hip", 0.75, (0, 0, 8), 5),
    (
        "*KNE knee+lateral knee+out lknee kneel knl lkn fle lfc lfe lek femoral+epicondyle+lateral",
        "hip",
        1,
        (6, 0, 0),
        1,
    ),
    (
        "*KNM knee+medial knee+in mknee kneem mkne mkn kni fme mfc mfe mek femoral+epicondyle+medial",
        "hip",
        1,
        (-6, 0, 0),
        1,
    ),
    ("*FAX fibula fibula+head hf", "knee", 0.14, (5.5, 0, -2), 2),
    ("*TTC tt tuberosity shin+front+high", "knee", 0.16, (0.5, 0, 5), 2.5),
    ("*SHN ati tiap tiad", "knee", 0.5, (4, 0, 3), 5),
    ("*TIB", "knee", 0.6, (6, 0, 0), 5),
    ("*ANK ankle+lateral ankle+out malleolus+lateral lankle anklel anl lmal lma lm fal", "knee", 1, (4.5, 0, -1), 1),
    ("*MED ankle+medial ankle+in malleolus+medial mankle anklem anm mank mmal mma mm tam", "knee", 1, (-4, 1, 1), 1),
    ("*HEE heel hel heel+back cal calc calcaneus ca fcc", "ankle", 0, (0, -3, -7), 1.5),
    ("*TOE meta+2 fm2 smh sm forefoot2", "ankle", 1, (0, 2.5, 3), 1.5),
    ("*TIP toe+tip hallux hlx dp1", "ankle", 1, (-1, 1.5, 8), 2),
    ("*MT5 meta+5 fm5 fmt5 vmh vm forefoot5 forefoot+out toe+lateral toe+out", "ankle", 0.85, (5.5, 1.5, 0), 1.5),
    ("*MT1 meta+1 fm1 fmt1 fmh fm forefoot1 forefoot+in toe+medial toe+in", "ankle", 1, (-4, 2, 0), 1.5),
    ("*Midfoot", "ankle", 0.6, (0, 2, 0), 4),
    # Joint centres that a laboratory's model has computed.
    ("*SJC", "collar", 1, (0, 0, 0), 1),
    ("*EJC", "shoulder", 1, (0, 0, 0), 0.7),
    ("*WJC", "elbow", 1, (0, 0, 0), 0.7),
    ("*HJC", "hip", 0, (0, 0, 0), 0.7),
    ("*KJC", "hip", 1, (0, 0, 0), 0.7),
    ("*AJC", "knee", 1, (0, 0, 0), 0.7),
)
# What pose detectors find, by the names of OpenPose, COCO and Halpe.
_KEYPOINTS = (
    ("Nose", "head", 0, (0, 3, 10), 2.5),
    ("Head head+top thead vertex", "head", 0, (0, 15, 1), 3),
    ("*Eye", "head", 0, (3.2, 6.5, 8), 2.5),
    ("*Ear", "head", 0, (7.5, 4.5, -1), 2.5),
    ("Neck", "spine3", 1, (0, 3, 0), 3),
    ("MidHip chip hip", "pelvis", 0, (0, 0, 0), 1),
    ("*Shoulder", "collar", 1, (0, 0, 0), 0.3),
    ("*Elbow", "shoulder", 1, (0, 0, 0), 0.3),
    ("*Wrist", "elbow", 1, (0, 0, 0), 0.3),
    ("*Hip", "hip", 0, (0, 0, 0), 0.7),
    ("*Knee", "hip", 1, (0, 0, 0), 0.3),
    ("*Ankle", "knee", 1, (0, 0, 0), 0.3),
    ("*BigToe foot+index", "ankle", 1, (-2, 0, 5), 2),
    ("*SmallToe", "ankle", 1, (4, 0, 2), 2),
)
_WORDS = {
    "lateral": "lateral lat",
    "medial": "medial med",
    "out": "out outer",
    "in": "in inner",
    "front": "front anterior ant",
    "back": "back rear posterior post",
    "shoulder": "shoulder sho",
    "elbow": "elbow elb",
    "wrist": "wrist wri",
    "knee": "knee kne",
    "ankle": "ankle ank",
    "malleolus": "malleolus mal",
    "femoral": "femoral femur fem",
    "epicondyle": "epicondyle epi condyle",
    "fibula": "fibula fib",
    "radius": "radius radial rad",
    "ulna": "ulna ulnar uln",
    "meta": "metatarsal meta met mth mtp mt",
}
# The markers of a cluster are told apart by numbers or directions, which mean something else in each laboratory.
_CORNER = "[pdsi][aplm]|[ap][pdsi]"  # proximal or distal, superior or inferior; and anterior, posterior or a side
_CLUSTERS = {
    "THI": "thigh|thi|thg|th|femur|upperleg",
    "SHN": f"shank|shin|shn|shk|sh(?=[1-9a]|{_CORNER})|sk|tibia|tib|tb|lowerleg|calf",
    "Midfoot": "midfoot|forefoot|foot|foo|ft",
    "UPA": "upperarm|uparm|uarm|upa|ua|humerus|hum|biceps?|triceps?",
    "FRM": f"forearm|lowerarm|farm|frm|fra|fa(?=[1-9s]|{_CORNER})",
    "Hand": "hand|hnd",
}
_WHERE = (
    r"(?:\d|upper|lower|high|low|top|bottom|side|front|rear|back|wand|cluster|plate|(?:ant|post|sup|inf)(?:erior)?"
    r"|lat(?:eral)?|med(?:ial)?|prox(?:imal)?|dist(?:al)?)"
)
# Clusters on the back belong to neither side. "LBUL" is the upper left marker on the lower back.
_BACK_CLUSTERS = {
    "PelvisBack": "pelvis|pelv|pel|pv|sacrum|sacr|sac",
    "LowerBack": "lowerback|lowback|lumbar|lb(?=[ultb][lr]$)",
    "UpperBack": "upperback|thorax|trunk|torso|ub",
}
_ON_PLATE = r"(?:\d|upper|lower|top|bottom|left|right|cluster|plate)+|[ultb][lr]"
# A joint's plain name is its centre among a detector's keypoints, and this marker among markers on the skin.
ON_SKIN = {"Neck": "C7"} | {
    side + joint: side + marker
    for side in "LR"
    for joint, marker in {"Shoulder": "SHO", "Elbow": "ELB", "Wrist": "WRI", "Knee": "KNE", "Ankle": "ANK"}.items()
}
_OF_DETECTORS = ("Nose", "MidHip", "LEye", "REye", "LBigToe", "RBigToe", "LSmallToe", "RSmallToe")
_OF_BOTH = ("HEE", "TOE", "TIP", "JC", "Hand", "Midfoot", "Chest", "Clavicle")  # endings of names in either kind
# The 41 markers of Vicon's full-body set, as the CMU and HDM05 databases use it.
VICON = (
    *("C7", "T10", "CLAV", "STRN", "RBAK"),
    *(side + name for name in ("FHD", "BHD", "SHO", "UPA", "ELB", "FRM", "WRA", "WRB", "FIN") for side in "LR"),
    *(side + name for name in ("FWT", "BWT", "THI", "KNE", "SHN", "ANK", "HEE", "TOE", "MT5") for side in "LR"),
)


class Sites(NamedTuple):
    """Points that joints carry rigidly. Where they are follows the skeleton's proportions."""

    carriers: Int[np.ndarray, " sites"]
    bones: Float[np.ndarray, "sites joints"]  # the offsets that add up to each site's point of reference
    places: Float[np.ndarray, "sites 3"]  # from there
    spreads: Float[np.ndarray, " sites"]  # of the place, per axis

    def local(self, offsets: Float[Array | np.ndarray, "joints 3"]) -> Float[Array | np.ndarray, "sites 3"]:
        """Each site in the frame of its carrier."""
        return self.bones @ offsets + self.places

    def on(self, joints: Any, matrices: Any, offsets: Any) -> Float[Any, "frames sites 3"]:
        """Each site in the world, on a body with these world positions and rotation matrices."""
        return joints[:, self.carriers] + (matrices[:, self.carriers] * self.local(offsets)[None, :, None]).sum(-1)


def joint_sites(count: int) -> Sites:
    """The joints of any skeleton."""
    return Sites(np.arange(count), *(np.zeros(shape, np.float32) for shape in ((count, count), (count, 3), count)))


def marker_sites(names: Sequence[str]) -> Sites:
    """The sites of the human preset that `recognise` has named."""
    carriers, *rest = zip(*(_SITES[name] for name in names), strict=True)
    return Sites(np.array(carriers), *(np.array(column, np.float32) for column in rest))


def recognise(label: str) -> tuple[str, str] | None:
    """The subject and our name for a label such as "Anna:LFHD", "Anna_lfhd" or "R.Knee.Lat"; None if it is unknown."""
    label = label.strip()
    for start in (0, *(match.end() for match in re.finditer(r"[:_\- ]", label))):
        prefix = label[: max(start - 1, 0)]
        # "L_Chest" is no Chest of a subject called L.
        if (name := _name(label[start:])) and (":" in label or _plain(prefix) not in _SIDES):
            return prefix, name
    return None


def choose_markers(labels: Sequence[str], subject: str | None = None) -> tuple[str, dict[int, str]]:
    """A subject, by default the one with the most known markers, and our name for each of their columns.

    Of several labels for one landmark only one is chosen: ours, or else the first.
    """
    subjects: dict[str, dict[int, str]] = {}
    for column, label in enumerate(labels):
        # The last letter of "ASISl" is a side, since there is an "ASISr". That of a lone "ARMl" may mean lateral.
        lone = re.search("[A-Z]{2}[lr]$", label) and label[:-1] + {"l": "r", "r": "l"}[label[-1]] not in labels
        if (found := recognise(label)) and not lone:
            subjects.setdefault(found[0], {})[column] = found[1]
    if subject is None:
        subject = max(subjects, key=lambda name: len(set(subjects[name].values())), default="")
    elif subject not in subjects:
        raise InputError(f"no markers of a subject {subject!r}; choose from {sorted(subjects)}")
    names, chosen = _in_their_set(subjects.get(subject, {})), dict[int, str]()
    for column in sorted(names, key=lambda at: (names[at], not _plain(labels[at]).endswith(names[at].lower()))):
        if names[column] not in chosen.values() or _SITES[names[column]][-1] >= LOOSE:
            chosen[column] = names[column]
    if len(set(chosen.values())) < FEWEST:
        raise InputError(
            f"{len(chosen)} of the labels {list(labels[:5])}... are known markers, and a fit needs {FEWEST} different "
            "ones; use Vicon's names, such as LKNE, or give a mapping"
        )
    return subject, chosen


def _in_their_set(names: dict[int, str]) -> dict[int, str]:
    """Settle the names whose meaning depends on which others there are."""
    present = set(names.values())
    meant = {"STRN": "Chest"} if "XIPH" in present else {}
    on_skin = any(not name.endswith(_OF_BOTH) for name in present & {name for name, *_ in _sided(_SKIN)})
    if on_skin and len(present.intersection(_OF_DETECTORS)) < 2:
        meant |= {joint: marker for joint, marker in ON_SKIN.items() if marker not in present}
    return {column: meant.get(name, name) for column, name in names.items()}


def _name(label: str) -> str | None:
    if label.lower().endswith("_study"):  # OpenCap's markers on the skin, which it writes beside its keypoints
        name = _name(label[: -len("_study")])
        return name and ON_SKIN.get(name, name)
    if name := _spellings().get(_plain(label)):
        return name
    for side, rest in _without_side(label):
        if name := _spellings().get("*" + rest):
            return side + name
        for name, segment in _CLUSTERS.items():
            if re.fullmatch(f"{_WHERE}*(?:{segment}){_WHERE}*(?:[abcdflmp]{{0,2}}|{_CORNER})", rest):
                return side + name
    for name, segment in _BACK_CLUSTERS.items():
        if re.fullmatch(f"(?:{segment})(?:{_ON_PLATE})", _plain(label)):
            return name
    return None


def _without_side(label: str) -> Iterator[tuple[str, str]]:
    """Each way to read a side in a label, and the rest of it: as a word of its own, its beginning, or its end."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^_.\- ]", label)]
    for at, word in enumerate(words):
        if word in _SIDES:
            yield _SIDES[word], "".join(words[:at] + words[at + 1 :])
    plain = _plain(label)
    for remove in (plain.removeprefix, plain.removesuffix):
        yield from ((side, remove(word)) for word, side in _SIDES.items() if remove(word) != plain)


def _plain(label: str) -> str:
    return re.sub(r"[_.\- ]", "", label.lower())


@functools.cache
def _spellings() -> dict[str, str]:
    """Our name for each plain spelling, both without their side. Spellings that need one begin with `*`."""
    return {
        "*" * names.startswith("*") + "".join(words): names.split()[0].lstrip("*")
        for names, *_ in _SKIN + _KEYPOINTS
        for alias in names.lower().lstrip("*").split()
        for order in itertools.permutations(alias.split("+"))
        for words in itertools.product(*(_WORDS.get(word, word).split() if "+" in alias else [word] for word in order))
    }


def _sided(rows: Sequence[tuple]) -> Iterator[tuple]:
    """Our name, the side and the rest of each row, once for each side."""
    for (names, *rest), side in itertools.product(rows, ("left", "right")):
        yield names.split()[0].replace("*", side[0].upper()), side, *rest


def _site(side: str, part: str, along: float, place: tuple[float, ...], spread: float) -> tuple:
    carrier = human.NAMES.index(part if part in human.NAMES else f"{side}_{part}")
    if part in ("pelvis", "spine2", "spine3"):  # Rigs disagree on where these joints are inside the trunk.
        start, end = (_CHAINS[human.indices(pair)].mean(0) for pair in ("hip", "shoulder"))
    else:
        start, end = _CHAINS[carrier], _CHAINS[human.PARENTS.index(carrier) if along else carrier]
    mirror = np.array([-1 if side == "right" else 1, 1, 1])
    return carrier, start + along * (end - start) - _CHAINS[carrier], mirror * place / 100, spread / 100


_SIDES = {"l": "L", "left": "L", "lt": "L", "r": "R", "right": "R", "rt": "R"}
_CHAINS = ancestry(human.PARENTS)
_SITES = {name: _site(*row) for name, *row in _sided(_SKIN + _KEYPOINTS)}
