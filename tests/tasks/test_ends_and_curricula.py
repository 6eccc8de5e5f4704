"""Ends that count as a time limit, and start states that respond to training."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import USER_DIR, assert_same_run, learner, perturb, seeded

import apg_bench
from apg_bench.engines.base import Trajectory
from apg_bench.engines.gym_envs import TaskEnv
from apg_bench.engines.objective import Objective
from apg_bench.runs.directory import RunDirectory
from apg_bench.tasks.curriculum import Rising, WhereItFails
from apg_bench.tasks.terms import TermTask, observation, reward

CONVEYOR = ["env=conveyor", "num_envs=4", "algo.window=25"]


@pytest.mark.parametrize("engine", ["torch", "compiled", "fused"])
def test_a_truncation_restarts_the_episode_and_the_critics_value_follows_it(engine):
    trainer = learner(*CONVEYOR, f"engine={engine}", config_dir=USER_DIR)
    perturb(state := trainer.state)
    objective = Objective(0.9, critics=((state.critic, state.critic.weights),), restarts=True)
    played = trainer.context.collect(state, objective=objective)
    assert played.done[:, 0].nonzero()[:, 0].tolist() == [9, 19] and not (played.terminated | played.failure).any()
    assert played.obs[10, :, 0].tolist() == pytest.approx([0.05] * 4)
    torch.testing.assert_close(played.to_go[9], played.rewards[9] + 0.9 * state.value(played.next_obs[9]))

    episodes = trainer.engine.play(state.policy, 3, seeded())
    assert episodes.lengths.tolist() == [10] * 3 and not episodes.failure.any()
    assert torch.equal(episodes.returns, episodes.held_returns) and (episodes.returns <= 20).all()


def test_a_failure_in_the_same_step_is_a_failure():
    trainer = learner(*CONVEYOR, "+env.bump=1.05", config_dir=USER_DIR)
    assert trainer.context.collect(trainer.state).terminated[9].all()


def test_gymnasium_sees_the_truncation_of_a_term_task_that_repeats_its_action():
    @dataclass(frozen=True, kw_only=True)
    class Counter(TermTask):
        action_dim, action_repeat = 1, 2

        def start(self, n, generator):
            return {"count": torch.zeros(n, 1)}

        def transition(self, state, action):
            return state.replace(count=state.count + 1)

        def truncated(self, state):
            return state.count[:, 0] == 3

        seen = observation(lambda self, state: state.count)
        paid = reward(lambda self, before, after, action: action[:, 0])

    (env := TaskEnv(Counter(horizon=10))).reset(seed=0)
    assert [env.step(np.zeros(1))[2:4] for _ in range(2)] == [(False, False), (False, True)]


def test_starts_gather_before_the_failures_resume_exactly_and_stay_out_of_evaluation(cli, interrupt):
    words = ["--config-dir", USER_DIR, "env=conveyor", "+env.bump=0.75", "+env.adapts=true", "algo=ppo", "num_envs=16"]
    words += ["algo.rollout_steps=16", "total_steps=2560", "eval.episodes=8", "eval.curve_episodes=2", "logger=none"]
    assert cli("train", *words, "hydra.run.dir=whole").code == 0
    interrupt(at=4)
    cli("train", *words, "hydra.run.dir=parted")
    assert RunDirectory.existing("parted").status() == "interrupted" and cli("resume", "parted").code == 0
    assert_same_run(*(RunDirectory.existing(name).path for name in ("whole", "parted")))

    run, saved = RunDirectory.existing("whole"), torch.load("whole/checkpoint.pt")["state"]
    assert run.result()["eval"]["length"] == 7 and run.metrics("train")[-1]["curriculum/largest_weight"] > 0.3
    along = saved["envs"]["starts"][..., 0]  # The step into the bump begins between 0.6 and 0.7.
    assert ((along > 0.5) & (along < 0.7)).float().mean() > 0.75


def rollout(done, failure=None, success=None, states=None):
    done, empty = torch.tensor(done).bool(), torch.empty(0)
    failure, success = (
        torch.zeros_like(done) if each is None else torch.tensor(each).bool() for each in (failure, success)
    )
    return Trajectory(empty, empty, empty, empty, success, failure, done, states, failure=failure)


def test_a_failure_counts_for_its_bin_and_the_one_before():
    curriculum = WhereItFails(lambda states: states[:, 0], bins=4, uniform=0.2, decay=0.5)
    assert curriculum.weights().tolist() == pytest.approx([0.25] * 4)
    for position in 0.6, 1.0:
        curriculum.update(rollout([[1, 1]], failure=[[1, 0]], states=torch.tensor([[[position], [0.1]]])), 0)
    expected = 0.05 + 0.8 * np.array([0, 0.5, 1.5, 1]) / 3
    drawn = curriculum.draw(20_000, seeded())
    assert torch.histc(drawn, 4, 0, 1).numpy() / 20_000 == pytest.approx(expected, abs=0.012) and drawn.max() < 1


def test_the_level_follows_the_share_of_episodes_that_go_well():
    curriculum = Rising(target=0.5, step=0.4, episodes=2, needs_success=True)
    earlier_success = rollout([[0, 0]], success=[[1, 0]])
    ends, falls = rollout([[1, 1]]), rollout([[1, 1]], failure=[[1, 1]], success=[[1, 1]])
    order = [earlier_success, ends] * 3 + [ends, falls, falls]
    assert [curriculum.update(each, 0)["level"] for each in order] == pytest.approx(
        [0, 0.4, 0.4, 0.8, 0.8, 1, 0.6, 0.2, 0]
    )


def test_a_curriculum_that_cannot_be_saved_is_refused_at_once():
    class Forgetful(Rising):
        def update(self, rollout, progress):
            self.seen = {1}

    @dataclass(frozen=True, kw_only=True)
    class Task(type(apg_bench.make_task("conveyor", config_dir=USER_DIR))):
        def new_curriculum(self):
            return Forgetful()

        def reset(self, n, generator, curriculum=None):
            return super().reset(n, generator)

    with pytest.raises(apg_bench.UserError, match=r"vars\(curriculum\)\['seen'\] is a set"):
        apg_bench.train(env=Task(horizon=30), engine="torch", total_steps=10**6, directory="run")
