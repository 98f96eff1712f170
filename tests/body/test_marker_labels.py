import numpy as np
import pytest

from nrmf_jax import Motion
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import VICON, choose_markers, marker_sites
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.marker_labels import place_markers, read_labels
from nrmf_jax.detect.markers import read_marker_take

LEGS = ("LASI", "RASI", "SACR", *(side + name for side in "LR" for name in ("KNE", "ANK", "HEE", "TOE")))


@pytest.fixture(scope="module")
def walk():
    """Swinging limbs, with bent elbows and the thumbs up."""
    time, turns = np.arange(30) / 30, np.zeros((30, 22, 3))
    for side, sign in (("left", 1), ("right", -1)):
        hip, knee, shoulder, elbow = (
            human.NAMES.index(f"{side}_{part}") for part in ("hip", "knee", "shoulder", "elbow")
        )
        turns[:, hip, 0], turns[:, knee, 0] = 0.5 * sign * np.sin(6 * time), 0.5 - 0.4 * sign * np.cos(6 * time)
        turns[:, shoulder, 2], turns[:, elbow, 1] = -sign * (1 + 0.3 * np.sin(6 * time)), -sign * (1 + 0.5 * time)
    return Motion(human.SKELETON, quat.exp(turns), [0, 0.93, 0] + time[:, None] * [0, 0, 1.2], 30.0)


def worn(motion, names):
    return marker_sites(names).on(*world_frames(motion), motion.skeleton.offsets)


def carried(motion, joint, place):
    joints, axes = (each[:, human.NAMES.index(joint)] for each in world_frames(motion))
    return joints + axes @ place


def through_a_file(folder, labels, positions):
    lines = ["DataRate", "30", "Frame#\tTime\t" + "\t\t\t".join(labels)]
    lines += ["\t".join(map(str, [frame + 1, frame / 30, *row.ravel()])) for frame, row in enumerate(positions)]
    (folder / "take.trc").write_text("\n".join(lines))
    return read_marker_take(folder / "take.trc")


@pytest.mark.parametrize(
    "pairs",
    [
        "R.ASIS=RASI V.Sacral=SACR R.Acromium=RSHO R.Thigh.Upper=RTHI R.Thigh.Rear=RTHI R.Knee.Lat=RKNE R.Knee.Med=RKNM"
        " L.Shank.Front=LSHN R.Toe.Tip=RTIP R.Toe.Lat=RMT5 L.Midfoot.Sup=LMidfoot R.Elbow=RELB Top.Head=Head",
        "RACR=RSHO RLEL=RELB LMEL=LMEL RFAradius=RRSP LFAulna=LUSP RFAsuperior=RFRM RUA1=RUPA LLFC=LKNE RMFC=RKNM"
        " LTB2=LSHN RTH3=RTHI LLMAL=LANK RMMAL=RMED RCAL=RHEE RKJC=RKJC RPSH=RPSH",
        "r_knee=RKNE L_ankle=LANK r.PSIS=RPSI r_sh2=RSHN r_5meta=RMT5 R_elbow_med=RMEL L_wrist_radius=LRSP",
        "Nose=Nose RBigToe=RBigToe RKnee=RKnee r_knee_study=RKNE L_mknee_study=LKNM LWrist=LWrist C7_study=C7",
        "Q_WaistLFront=LFWT Q_WaistBack=SACR Q_WaistR=RICT Q_HeadL=LTemple Q_HeadFront=Forehead Q_LKneeOut=LKNE"
        " Q_RElbowIn=RMEL Q_LWristIn=LWRA Q_RHeelBack=RHEE Q_LForefoot5=LMT5 Q_LShoulderTop=LSHO Q_BackR=RBAK",
        "L_IAS=LASI R_FTC=RGTR L_FME=LKNM R_FAL=RANK R_TAM=RMED L_FCC=LHEE R_HLE=RELB L_SK4=LSHN CV7=C7 SJN=CLAV",
        "R.Shoulder=RSHO R.Wrist=RWRI R.Offset=RBAK L.Knee=LKNE L.Knee.Medial=LKNM Rear.Head=RearHead L.Shank=LSHN",
        "FHD=Forehead BHD=RearHead LHD=LTemple LBUL=LowerBack LBLR=LowerBack UBUR=UpperBack PVLL=PelvisBack RAC=RSHO"
        " LBHD=LBHD RUADP=RUPA RFAPA=RFRM RRAD=RRSP LULN=LUSP LTHDA=LTHI RSHPP=RSHN RANL=RANK LFTM=LMidfoot RFTC=RGTR",
        "sacrum_cluster1=PelvisBack Pelvis2=PelvisBack Thorax_3=UpperBack SACR=SACR left_lat_femoral_epicondyle=LKNE"
        " R_Shank_Plate2=RSHN RKNL=RKNE RANM=RMED Trunk= Pelvis= LB1= LFootAngles=",
        "BackTop=TV2 LUArmHigh=LUPA RFArm=RFRM LThighSide=LTHI LAH=LFHD RPH=RBHD RDP1=RTIP LIHAND=LHM2 RHEL=RHEE",
        "LShoulder=LShoulder right_knee=RKnee RHip=RHip LHeel=LHEE",
        "knee_lat_l=LKNE MedialAnkleRight=RMED Rt_Heel=RHEE ASISl=LASI ASISr=RASI ARMl= L_WAND1= LHipAngles=",
    ],
)
def test_each_set_is_read_by_side_and_landmark(pairs):
    labels, names = zip(*(pair.split("=") for pair in pairs.split()), strict=True)
    assert choose_markers(labels)[1] == {column: name for column, name in enumerate(names) if name}


@pytest.mark.parametrize(
    ("truth", "labels"),
    [
        (("LKNM", "RKNM", *LEGS), ("LKNE", "RKNE", *LEGS)),
        ((*LEGS, "LMED", "RMED"), (*LEGS, "LANK", "RANK")),
        (tuple(name.replace("TOE", "TIP") for name in LEGS), LEGS),
        (("LGTR", "RGTR", *LEGS), ("LHip", "RHip", *LEGS)),
        (("LHip", "RHip", *LEGS), ("LHip", "RHip", *LEGS)),
        (VICON, tuple({"LWRA": "LWRB", "LWRB": "LWRA"}.get(name, name) for name in VICON)),
    ],
)
def test_positions_settle_what_labels_leave_open(walk, truth, labels):
    assert read_labels(labels, 1000 * worn(walk, truth)[..., [2, 0, 1]]).names == dict(enumerate(truth))


def test_a_label_that_means_something_else_counts_as_unknown(walk):
    found = read_labels([*VICON, "RLE", "R_LEE"], worn(walk, (*VICON, "RMEL", "RKNM")))
    assert set(found.unknown) == {41, 42}
    found = read_labels([*VICON, "RMM"], worn(walk, (*VICON, "RMEL")))
    assert found.unknown == (41,) and "'RMM' is not where" in found.notes[0]


def test_rigid_markers_are_placed_and_props_are_not(walk):
    places = {"left_hip": [0.09, -0.2, 0.03], "right_knee": [-0.02, -0.25, 0.07], "left_elbow": [0.12, 0.04, 0]}
    rigid = [carried(walk, joint, place) for joint, place in places.items()]
    floor, pole = np.tile([0.1, 0.02, 0.6], (30, 1)), carried(walk, "right_wrist", [0, 0, 0.6])
    dangling = rigid[0] + 0.1 * np.sin(np.arange(30))[:, None]
    positions = np.stack([*rigid, floor, pole, dangling, np.nan * floor], 1)
    positions[5:12, 0] = np.nan
    placed, sites = place_markers(walk, positions, marker_sites(VICON).carriers)
    assert placed.tolist() == [0, 1, 2] and [human.NAMES[joint] for joint in sites.carriers] == list(places)
    np.testing.assert_allclose(sites.places, list(places.values()), atol=1e-4)
    assert place_markers(walk, positions, marker_sites(LEGS).carriers)[0].tolist() == [0, 1]


def test_a_file_of_the_lower_body_says_what_was_used(walk, tmp_path):
    labels, markers = [*LEGS, "wand", "plate", "*0"], worn(walk, LEGS)
    extra = np.stack([carried(walk, "left_hip", [0.1, -0.2, 0]), np.tile([2.0, 0, 0], (30, 1)), markers[:, 0]], 1)
    take = through_a_file(tmp_path, labels, 1000 * np.concatenate([markers, extra], 1)[..., [2, 0, 1]])
    assert take.up == "z"
    assert take.usage(take.positions) == (
        "12 of 14 labels used (1 placed by their motion; not 'plate', '*0'), "
        "none on the head, trunk, left arm, right arm (guessed)"
    )
    fitted = np.where((np.array(take.labels) == "wand?")[:, None], np.nan, take.positions)
    assert take.usage(fitted).startswith("11 of 14 labels used (not 'wand', ")


@pytest.mark.parametrize(("up", "columns"), [("y", [0, 1, 2]), ("z", [2, 0, 1])])
@pytest.mark.parametrize("quarter_turns", range(4))
@pytest.mark.parametrize("pitch", [np.pi / 2, -np.pi / 2, 0], ids=["prone", "supine", "standing"])
def test_the_unit_and_up_axis_of_someone_who_keeps_still(tmp_path, up, columns, quarter_turns, pitch):
    rotations = np.tile(quat.IDENTITY, (5, 22, 1))
    rotations[:, 0] = quat.from_euler("YX", np.array([quarter_turns * np.pi / 2, pitch]))
    markers = worn(Motion(human.SKELETON, rotations, np.zeros((5, 3)), 30.0), VICON)
    # Whoever stands has their back to a plane through the origin, where someone supine would have the floor.
    markers -= markers.min((0, 1)) * [pitch == 0, 1, pitch == 0] - 0.02
    take = through_a_file(tmp_path, VICON, 1000 * markers[..., columns])
    assert (take.up, take.unit) == (up, 0.001)
