"""What all kinds of evidence share: one `fit`, one result."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from filming import camera_at, detect, in_layout, points_of
from scipy.spatial.transform import Rotation
from synthetic import joints_of, quaternions, squats, walk

import nrmf_jax
from benchmarks.accuracy.surface_scenes import wear_markers
from nrmf_jax import InputError, Joints, Markers, Motion, Status, fit, metrics
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import VICON
from nrmf_jax.cli import main

WALK = walk(24)
TRUTH = np.float32(joints_of(WALK))
NOISE = np.float32(np.random.default_rng(0).normal(size=(24, 22, 3)))
CAMERA = camera_at([4, 2.2, 4])
PIXELS = np.float32(in_layout(detect(points_of(WALK), CAMERA, noise=1), "halpe26"))
TRACKED = human.indices("head", "wrist", "ankle")


@pytest.fixture(scope="module")
def body():
    return nrmf_jax.load_body()


@pytest.fixture(scope="module")
def markers(body):
    return np.float32(wear_markers(body, WALK, None, np.random.default_rng(0)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Radars(nrmf_jax.Observation):
    """A new kind of evidence: the range and the direction in which a radar at the origin sees five tags."""

    per_frame = ("ranges", "directions")
    ranges: jax.Array
    directions: jax.Array

    def residuals(self, body, unknowns):
        tags = body.joints[:, TRACKED]
        ranges = jnp.linalg.norm(tags, axis=-1, keepdims=True)
        return jnp.concatenate([(ranges - self.ranges) / 0.003, (tags / ranges - self.directions) / 0.003], -1)

    def first_guess(self, prior):
        unknown = jnp.full((len(self.ranges), 22, 3), jnp.nan)
        return unknown.at[:, TRACKED].set(self.ranges * self.directions), 0.005


@pytest.mark.slow
def test_a_new_kind_of_evidence_is_fitted_alone_from_its_own_first_guess(prior):
    truth = joints_of(walk(400, 120.0)) + np.array([3, 0, -5])
    ranges = np.linalg.norm(truth[:, TRACKED], axis=-1, keepdims=True)
    result = fit(prior, Radars(ranges, truth[:, TRACKED] / ranges), fps=120, floor=0.0)
    errors = np.linalg.norm(joints_of(result.motion) - truth, axis=-1)
    assert result.converged and errors[:, TRACKED].mean() < 0.01 and errors.mean() < 0.08
    assert result.residuals[0].shape == (400,) and list(np.flatnonzero(result.observed.any(0))) == sorted(TRACKED)


@pytest.mark.slow
def test_evidence_without_a_first_guess_starts_from_a_standing_body(prior):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Plain(nrmf_jax.Observation):
        per_frame = ("joints",)
        joints: jax.Array

        def residuals(self, body, unknowns):
            return (body.joints - self.joints) / 0.01

    turned = TRUTH @ Rotation.from_rotvec([0, 1.0, 0]).as_matrix() + [2, 0, 1]
    assert metrics.mpjpe(joints_of(fit(prior, Plain(turned)).motion), turned) < 0.01


@pytest.mark.slow
def test_a_camera_shows_the_legs_that_markers_miss(prior, markers):
    upper = np.where(markers[..., 1:2] > 0.85, markers, np.nan)
    seen = nrmf_jax.observe_keypoints(PIXELS, cameras=[CAMERA])
    alone, both = fit(prior, Markers(upper, VICON), floor=0.0), fit(prior, Markers(upper, VICON), seen, floor=0.0)
    before, after = (
        metrics.mpjpe(joints_of(each.motion)[:, human.LEGS], TRUTH[:, human.LEGS]) for each in (alone, both)
    )
    assert after < 0.7 * before and after < 0.05
    assert not alone.observed[:, human.TOES].any() and both.observed[:, human.indices("ankle")].all()
    assert both.residuals[0].max() < 0.01 and 0.3 < both.residuals[1].mean() < 5  # metres, and pixels


def test_the_residual_of_each_frame_is_the_mean_distance_of_what_was_seen(prior):
    seen = TRUTH + 0.02 * NOISE
    seen[5], seen[9:12, 20] = np.nan, np.nan
    result = fit(prior, Joints(seen))
    distances = np.ma.masked_invalid(np.linalg.norm(joints_of(result.motion) - seen, axis=-1))
    np.testing.assert_allclose(result.residuals[0], distances.mean(1).filled(np.nan), atol=1e-5)
    np.testing.assert_array_equal(result.observed, ~distances.mask)
    assert result.residual == pytest.approx(float(distances.mean()), abs=1e-5)


@pytest.mark.parametrize("frames", [1, 2, 3, 5, 24])
@pytest.mark.parametrize("noise", [0, 0.01, 0.04])
def test_good_fits_raise_no_alarm(prior, frames, noise):
    assert nrmf_jax.fit_joints(prior, (TRUTH + noise * NOISE)[:frames]).status == Status.CONVERGED


def test_a_body_that_really_lies_down_raises_no_alarm(prior):
    still = np.repeat(joints_of(squats(0.1))[:1], 60, 0)
    assert nrmf_jax.fit_joints(prior, still[..., [0, 2, 1]] * [1, 1, -1]).converged


def test_running_out_of_steps_is_told_from_bad_input(prior):
    result = nrmf_jax.fit_joints(prior, TRUTH + 0.001 * NOISE, steps=0)
    assert result.status == Status.OUT_OF_STEPS and "more steps" in result.reason


@pytest.mark.slow
def test_poses_betas_and_trans_replay_on_a_model_with_other_bones(tmp_path, body):
    rng, parents = np.random.default_rng(0), [*human.PARENTS, 20, 21]
    rest = joints_of(Motion(human.SKELETON, quaternions(np.zeros((1, 22, 3))), np.array([[0, -0.23, 0.03]]), 1.0))[0]
    rest = np.vstack([rest, rest[20:] * [1.1, 1, 1]]) * 1.06 + rng.normal(0, 0.02, (24, 3))
    directions = rng.normal(0, 0.008, (24, 3, 10))
    model = {"v_template": rest, "shapedirs": directions, "J_regressor": np.eye(24), "weights": np.eye(24)}
    model |= {"posedirs": np.zeros((24, 3, 207)), "kintree_table": np.array([parents, range(24)]), "f": [[0, 1, 2]]}
    np.savez(tmp_path / "model.npz", **model)

    def replay(poses, betas, trans):
        joints, world, places = rest + directions @ betas, [], []
        for joint, parent in enumerate(parents[:22]):
            own = Rotation.from_rotvec(poses[:, joint])
            world.append(world[parent] * own if joint else own)
            places.append(
                places[parent] + world[parent].apply(joints[joint] - joints[parent]) if joint else trans + joints[0]
            )
        return np.stack(places, 1)

    betas, poses = rng.normal(size=10), np.asarray(nrmf_jax.geometry.log(WALK.rotations), float)
    np.save(tmp_path / "joints.npy", truth := replay(poses, betas, WALK.translation))
    assert main(["fit", f"{tmp_path}/joints.npy", "--body", f"{tmp_path}/model.npz", "-o", f"{tmp_path}/out.npz"]) == 0
    out = np.load(tmp_path / "out.npz")
    replayed = replay(out["poses"].reshape(24, 24, 3), out["betas"][:10], out["trans"])
    assert np.linalg.norm(replayed - truth, axis=-1).max() < 0.005
    np.testing.assert_allclose(replayed, out["joints"], atol=1e-5)
    np.testing.assert_allclose(out["betas"], np.pad(betas, (0, 6)), atol=0.1)


@pytest.mark.parametrize("floor", [np.inf, -np.inf, np.float32("inf"), "auto", [0, 1]])
def test_every_fit_refuses_the_same_floors(prior, body, markers, floor):
    for call in (
        lambda: nrmf_jax.fit_joints(prior, TRUTH, floor=floor),
        lambda: nrmf_jax.fit_markers(prior, markers, VICON, fps=30, floor=floor),
        lambda: nrmf_jax.fit_keypoints(prior, PIXELS, floor=floor),
        lambda: nrmf_jax.fit_points(prior, body, markers, joints=TRUTH, floor=floor),
        lambda: nrmf_jax.inbetween(prior, WALK, floor=floor),
        lambda: nrmf_jax.refine_motion(prior, WALK, [], floor=floor),
        lambda: nrmf_jax.motion_loss(prior, WALK, floor=floor),
    ):
        with pytest.raises(InputError, match="floor"):
            call()


def test_nonsense_is_refused_in_one_line(prior, tmp_path):
    nrmf_jax.write_take(tmp_path / "walk.npz", WALK)
    take, key = nrmf_jax.read_take(tmp_path / "walk.npz"), jax.random.key(0)
    zeros, lists = (dataclasses.replace(WALK, rotations=q) for q in (0 * WALK.rotations, WALK.rotations.tolist()))
    for message, calls in {
        r"\.motion": [
            *(
                lambda f=f: f(prior, take)
                for f in (nrmf_jax.clean_motion, nrmf_jax.inbetween, nrmf_jax.motion_distance)
            ),
            lambda: nrmf_jax.refine_motion(prior, take, []),
            lambda: nrmf_jax.sample_motion(prior, key, start=take),
            lambda: nrmf_jax.write_take(tmp_path / "out.npz", take),
        ],
        "quaternion is zero": [
            *(
                lambda f=f: f(prior, zeros.pose)
                for f in (nrmf_jax.pose_distance, nrmf_jax.project_pose, nrmf_jax.project_array)
            ),
            *(lambda f=f: f(prior, zeros) for f in (nrmf_jax.inbetween, nrmf_jax.project_motion)),
            lambda: nrmf_jax.refine_motion(prior, zeros, []),
        ],
        "slack": [lambda: nrmf_jax.refine_motion(prior, WALK, [], slack=0)],
        "temperature": [
            lambda: nrmf_jax.sample_pose(prior, key, 1, temperature=-1),
            lambda: nrmf_jax.vary_pose(prior, key, WALK.pose, temperature=-1),
        ],
        "not lists": [lambda: nrmf_jax.clean_motion(prior, lists)],
        "ragged": [lambda: nrmf_jax.fit_joints(prior, [[1, 2], [3]]), lambda: nrmf_jax.project_pose(prior, [[1], []])],
        "no observation": [lambda: fit(prior, TRUTH)],
        "no frames": [lambda: fit(prior)],
        "has 9 frames": [lambda: fit(prior, Joints(TRUTH), Joints(TRUTH[:9]))],
    }.items():
        for call in calls:
            with pytest.raises(InputError, match=message):
                call()


def test_nested_lists_are_arrays(prior):
    np.testing.assert_allclose(*(nrmf_jax.pose_distance(prior, q) for q in (WALK.pose, WALK.pose.tolist())), atol=1e-5)


def test_a_joints_confidence_is_an_inverse_variance_and_a_keypoints_score_an_inverse_spread(prior):
    half = np.where(np.arange(26) == 9, 0.5, 1) * PIXELS[..., 2]
    seen = nrmf_jax.observe_keypoints(np.dstack([PIXELS[..., :2], half]), cameras=[CAMERA])
    assert np.unique(seen.views.confidence).tolist() == [0.25, 1]
    body = nrmf_jax.Posed(TRUTH + 1, WALK.rotations, WALK.rotations, human.SKELETON.offsets)
    assert Joints(TRUTH, np.full((24, 22), 0.25), np.ones(24)).residuals(body, ()) == pytest.approx(0.5, abs=1e-6)
