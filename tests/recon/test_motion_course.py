"""The course of the field and the pose, from evidence whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest

from nipype_r2qsm.recon import Motion
from nipype_r2qsm.recon._motion._course import Evidence, Movement, find_movements, most_probable, parameters_of
from nipype_r2qsm.recon._motion._head import few_poses
from nipype_r2qsm.simulate import random_motion

SHOTS = 320
SECONDS = 0.1
STILL = Motion(SECONDS, np.zeros(SHOTS), np.zeros(3), np.zeros((SHOTS, 6)))
BREATHING = random_motion(SHOTS, breathing=2, drift=3, repetition_time=SECONDS)


def evidence_of(truth, strength):
    """Each shot measures twelve random mixtures of its parameters, so that field and pose are entangled."""
    rng = np.random.default_rng(0)
    derivatives = strength * rng.standard_normal((SHOTS, 12, 10)) * [1, 50, 50, 50, 1, 1, 1, 1, 1, 1]
    samples = derivatives @ parameters_of(truth)[..., None] + rng.standard_normal((SHOTS, 12, 1))
    return Evidence(derivatives.swapaxes(1, 2) @ derivatives, (derivatives.swapaxes(1, 2) @ samples)[..., 0])


def moving(motion, movements):
    sizes = np.random.default_rng(1).uniform(-2, 2, (len(movements), 6))
    return replace(motion, poses=np.column_stack([own.progress(np.arange(SHOTS)) for own in movements]) @ sizes)


def test_the_course_is_the_plain_solution_of_its_priors():
    movement = Movement(40, 200)
    truth = moving(BREATHING, [movement])
    evidence = evidence_of(truth, strength=0.1)

    # The unknowns are a breath for each shot, the field's mean and drift, the slope, the first pose and the movement.
    design = np.zeros((SHOTS, 10, SHOTS + 17))
    design[:, 0, :SHOTS] = np.eye(SHOTS)
    design[:, 0, SHOTS : SHOTS + 2] = np.column_stack([np.ones(SHOTS), np.linspace(-0.5, 0.5, SHOTS)])
    design[:, 1:4, SHOTS + 2 : SHOTS + 5] = truth.breathing[:, None, None] * np.eye(3)
    design[:, 4:, -12:-6] = np.eye(6)
    design[:, 4:, -6:] = movement.progress(np.arange(SHOTS))[:, None, None] * np.eye(6)
    prior = np.diag(np.r_[np.zeros(SHOTS), np.repeat([5, 0.01, 5], [2, 3, 12]) ** -2])
    for order, sd in enumerate([1, 1, 2]):
        derivative = np.diff(np.eye(SHOTS), order, axis=0) / SECONDS**order
        prior[:SHOTS, :SHOTS] += SECONDS * derivative.T @ derivative / sd**2
    rows = design.reshape(10 * SHOTS, -1)
    normal = rows.T @ (evidence.precision @ design).reshape(rows.shape)
    expected = design @ np.linalg.solve(normal + prior, rows.T @ evidence.pull.ravel())

    found = most_probable(evidence, truth, [movement])
    assert found.frequencies == pytest.approx(expected[:, 0], abs=1e-6)
    assert np.outer(truth.breathing, found.slope) == pytest.approx(expected[:, 1:4], abs=1e-6)
    assert found.poses == pytest.approx(expected[:, 4:], abs=1e-6)


@pytest.mark.parametrize(
    "movements",
    [[Movement(99, 100)], [Movement(0, SHOTS)], [Movement(30, 31), Movement(160, 240), Movement(289, 290)]],
    ids=["sudden", "slow", "both"],
)
def test_movements_are_found_at_their_times_beside_a_breath(movements):
    evidence = evidence_of(moving(BREATHING, movements), strength=3)
    assert sorted(find_movements(evidence, BREATHING, may_be_slow=True)) == movements
    assert all(stop == start + 1 for start, stop in find_movements(evidence, BREATHING, may_be_slow=False))


def test_a_breath_is_no_movement():
    assert find_movements(evidence_of(BREATHING, strength=3), BREATHING, may_be_slow=True) == []


@pytest.mark.parametrize(("hertz", "kept"), [(0.1, 0), (2, 1)])
def test_beside_a_moving_head_a_weak_field_dies_away_and_a_strong_one_stays(hertz, kept):
    movements = [Movement(99, 100)]
    truth = moving(replace(STILL, frequencies=hertz * np.sin(np.arange(SHOTS) / 8)), movements)
    found = truth
    for _ in range(5):
        found = most_probable(evidence_of(truth, strength=1), found, movements)
    assert found.frequencies.std() / truth.frequencies.std() == pytest.approx(kept, abs=0.1)


def test_few_poses_keep_sudden_movements_exactly_and_follow_a_slow_one():
    shots = [np.arange(SHOTS)]
    sudden = moving(STILL, [Movement(30, 31), Movement(200, 201)]).poses
    assert few_poses(sudden, shots, alike_mm=0.01, most=10) == pytest.approx(sudden)

    slow = moving(STILL, [Movement(0, SHOTS)]).poses
    few = few_poses(slow, shots, alike_mm=0.01, most=8)
    assert len(np.unique(few, axis=0)) == 8
    assert abs(few - slow).max() < abs(slow).max() / 15


def test_a_brief_small_pose_gets_a_pass_of_its_own_only_if_every_shot_must_be_near():
    shots = [np.arange(SHOTS)]
    poses = np.zeros((SHOTS, 6))
    poses[100:, 0] = 3
    poses[200:202, 1] = 0.5

    assert few_poses(poses, shots, alike_mm=0.1, most=10) == pytest.approx(poses)
    on_average = few_poses(poses, shots, alike_mm=0.1, most=10, on_average=True)
    assert len(np.unique(on_average, axis=0)) == 2
    assert on_average[:, 0] == pytest.approx(poses[:, 0])
