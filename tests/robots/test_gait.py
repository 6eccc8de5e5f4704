"""What makes a gait regular and symmetric, and how a run says that it is not."""

import numpy as np
import pytest
import torch
from helpers import seeded
from model_files import changed, play

from apg_bench import make_task
from apg_bench.robots.reference import stepping_in_mujoco
from apg_bench.tasks.parts import Legs
from apg_bench.tasks.robots.walk.rewards import GaitRewards

QUIET = {"vary": {}, "vary_joints": False, "joint_zero_error": 0, "push_speed": 0}
# By hand from the files: each joint's counterpart on the other side, and whether it turns the other way.
SIDES = {
    "walk": ([3, 4, 5, 0, 1, 2, 9, 10, 11, 6, 7, 8], [-1, 1, 1] * 4),
    "biped": ([6, 7, 8, 9, 10, 11, 0, 1, 2, 3, 4, 5], [-1, -1, 1, 1, 1, -1] * 2),
}


def terms_in(task, qpos, *names):
    """After one of MuJoCo's time steps from that pose."""
    qpos = torch.tensor(qpos).float()[None]
    with stepping_in_mujoco():
        outcome = task.robot.advance(task.robot.start(1)._replace(qpos=qpos), qpos[:, 7:])
    state = task.fields(task.reset(1, seeded())).replace(qpos=outcome.state.qpos).with_extras(robot=outcome)
    state = state.with_extras(motion=task.part(Legs).motion(state))
    terms = task.reward_terms | task._marked("metric")
    return [float(terms[name].function(state, state, qpos[:, 7:])) for name in names]


@pytest.mark.parametrize("env", SIDES)
def test_a_mirrored_episode_has_the_mirrored_observations_and_the_same_rewards(env):
    task, (order, signs) = make_task(env, **QUIET), SIDES[env]
    mirror = task.mirror_symmetry
    assert [mirror.action.order.tolist(), mirror.action.signs.tolist()] == [order, signs]

    def joints(values):
        return values[..., order] * torch.tensor(signs)

    start = task.fields(task.reset(4, seeded()))
    other = start.replace(
        qpos=torch.cat([start.qpos[:, :7] * torch.tensor([1, -1, 1, 1, -1, 1, -1]), joints(start.qpos[:, 7:])], 1),
        qvel=torch.cat([start.qvel[:, :6] * torch.tensor([1, -1, 1, -1, 1, -1]), joints(start.qvel[:, 6:])], 1),
        command=start.command * torch.tensor([1, -1, -1]),
        phase=start.phase + 0.5,
    )
    states = [task._layout.pack(each.stored_fields, 4) for each in (start, other)]
    with stepping_in_mujoco():
        for action in 0.3 * torch.randn(8, 4, 12, generator=seeded()):
            steps = task.step(states[0], action), task.step(states[1], joints(action))
            states = [step.state for step in steps]
    torch.testing.assert_close(task.observe(states[1]), mirror.obs.image(task.observe(states[0])), atol=0.02, rtol=0)
    torch.testing.assert_close(steps[0].reward, steps[1].reward, atol=0.01, rtol=0)


def test_an_axis_that_points_the_other_way_changes_its_sign(tmp_path):
    flipped = '<joint name="front_left_roll" axis="-1 0 0"'
    path = changed("quadruped.xml", tmp_path, '<joint name="front_left_roll"', flipped)
    assert make_task("walk", model=path).mirror_symmetry.action.signs[[0, 3, 6, 9]].tolist() == [1, 1, -1, -1]


def test_sides_that_step_together_keep_the_clock():
    for phases, sign in ([0, 0, 0.5, 0.5], 1), ([0, 0.5, 0.25, 0.75], -1):
        task = make_task("walk", phases=phases)
        assert task.mirror_symmetry.obs.signs[: -task.critic_only_dim][-3:].tolist() == [sign, sign, 1]


@pytest.mark.parametrize(
    "settings",
    [
        {"symmetric": False},
        {"phases": [0, 0.1, 0.5, 0.6]},
        {"pose": {"front_left_knee": -1.7, "front_left_pitch": 0.85}},
        {"terms": {"own": "apg_bench.tasks.base.length"}},
    ],
)
def test_what_tells_left_from_right_leaves_the_sides_free(settings):
    task = make_task("walk", **settings)
    assert task.mirror_symmetry is None and "each learn their own gait" in task.findings()[-1]


def test_a_load_on_one_side_leaves_the_sides_free(tmp_path):
    load = '<geom size="0.02" pos="0 0.3 0" mass="3"/><freejoint'
    assert make_task("walk", model=changed("quadruped.xml", tmp_path, "<freejoint", load)).mirror_symmetry is None


def test_a_foot_that_is_held_up_is_a_misstep_and_costs_the_more_the_higher_it_is():
    task, costs = make_task("walk", standing_share=1, **QUIET), []
    for height in 0, 0.7, 1:
        _, step = play(task, lambda *_, height=height: torch.tensor([[0, 0.5, -1] + [0] * 9] * 4) * height, 4)
        costs.append(-step.metrics["rewards/stance"].mean().item())
    assert costs[0] < 0.01 < costs[1] < 0.8 * costs[2] and step.metrics["missteps"].min() >= 0.25
    assert not play(task, lambda *_: torch.zeros(4, 12), 25)[1].metrics["missteps"].any()


def test_a_knee_costs_before_it_touches_and_counts_when_it_does(tmp_path):
    """The thighs end in balls of 5 cm."""
    knee = '<geom size="0.05" pos="0 0 -0.2" mass="0" contype="1"/><body name="front_left_shin"'
    task = make_task("walk", model=changed("quadruped.xml", tmp_path, '<body name="front_left_shin"', knee))
    shin = 0.2 * np.cos(0.75) + 0.022
    assert task.part(GaitRewards).knees[0].clearance == pytest.approx(shin - 0.05, abs=1e-3)
    task, seen = task.as_in_file(), []
    for sunk in 0, shin - 0.05 - 0.02, shin - 0.05 + 0.01:
        seen.append(
            terms_in(task, task.part(Legs).morphology.qpos - sunk * np.eye(19)[2], "knee_clearance", "other_contacts")
        )
    assert seen[0] == [0, 0] and seen[1][0] < -0.03 and seen[1][1] == 0 and seen[2][1] == 1


def test_feet_that_hit_each_other_in_the_air_count_and_feet_on_the_ground_do_not():
    task = make_task("biped")
    standing, names = task.part(Legs).morphology.qpos - 0.002 * np.eye(19)[2], ("other_contacts", "stance_width")
    crossed = standing + 0.2 * np.eye(19)[2] + 0.12 * (np.eye(19)[14] - np.eye(19)[8])
    assert terms_in(task, standing, *names) == [0, 0]
    touches, width = terms_in(task, crossed, *names)
    assert touches == 1 and width < -0.5


def test_hind_legs_that_trail_cost_and_a_stride_does_not():
    """A leg that is turned by 0.5 rad moves its foot by 2 x 0.2 m x cos(0.75) x sin(0.5)."""
    task, pitches = make_task("walk"), np.eye(19)[[8, 11, 14, 17]]
    aloft, length = task.part(Legs).morphology.qpos + np.eye(19)[2], np.ptp(task.part(Legs).morphology.feet[:, 0])
    trailing, striding = (aloft + turns @ pitches for turns in ([0, 0, 0.5, 0.5], [0.5, -0.5, -0.5, 0.5]))
    growth = 0.4 * np.cos(0.75) * np.sin(0.5) / length
    assert terms_in(task, trailing, "stance_length") == pytest.approx([-((growth - 0.1) ** 2)], abs=0.005)
    assert terms_in(task, striding, "stance_length") == [0]


def test_a_bipeds_toes_may_turn_a_little():
    task = make_task("biped")
    costs = [
        terms_in(task, task.part(Legs).morphology.qpos + yaw * np.eye(19)[7], "toe_angle")[0]
        for yaw in (0.05, 0.5, -0.5)
    ]
    assert costs == pytest.approx([0, *[-((np.sin(0.5) - 0.1) ** 2) / 2] * 2], abs=0.002)


def test_a_joint_costs_near_its_end_stop_and_counts_beyond_it(tmp_path):
    knee = '<joint name="front_left_knee"'
    task = make_task("walk", model=changed("quadruped.xml", tmp_path, knee, f'{knee} range="-2 -1"'))
    bent = [task.part(Legs).morphology.qpos + offset * np.eye(19)[9] + np.eye(19)[2] for offset in (0.4, 0.48, -0.55)]
    seen = [terms_in(task, qpos, "joint_limits", "at_limits") for qpos in bent]
    np.testing.assert_allclose(seen, [[0, 0], [0.88 - 0.96, 0], [0.88 - 1.1, 1]], atol=0.01)


def test_a_run_warns_of_a_gait_that_its_return_would_hide(tmp_path):
    names = [f"metrics/{name}" for name in ("missteps", "other_contacts", "at_limits", "slip")]
    good, poor = (dict(zip(names, each, strict=True)) for each in ((0.1, 0.001, 0.05, 0.05), (0.45, 0.2, 0.3, 0.16)))
    task = make_task("walk")
    (warning,) = task.warnings_on_scores(poor)
    assert not task.warnings_on_scores(good)
    assert all(words in warning for words in ("step 45%", "floor 20%", "stop 30%", "slip at 0.16 m/s", "impratio"))
    firm = make_task("walk", model=changed("quadruped.xml", tmp_path, "<option", '<option impratio="100"'))
    assert "impratio" not in firm.warnings_on_scores(poor)[0]
