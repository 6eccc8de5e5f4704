"""Going back to where things went better than the critic expected.

A simulator can be put in any state, so a rare reward need not be found twice. The other envs keep to the task's own
start states.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from apg_bench.algos.state import TrainState
from apg_bench.engines.base import Trajectory

KEPT_UPDATES = 100
EARLY_ODDS = 0.15  # At each update.


def restart_from_archive(
    state: TrainState, trajectory: Trajectory, ages: Tensor, returns: Tensor, advantages: Tensor, archive_envs: int
) -> None:
    """Store some of the rollout's states, and move half of the first `archive_envs` envs to stored ones.

    `ages` [env] are those before the rollout, and `returns` and `advantages` are [rows].
    """
    assert trajectory.states is not None
    envs, generator, count = state.envs, state.generators["minibatches"], archive_envs // 2
    if not count:
        return
    # Going back from where it went back to must lead up, or states on the brink of a fall would pile up.
    returns, advantages = returns.view(trajectory.done.shape), advantages.view(trajectory.done.shape).clone()
    advantages[:, :archive_envs] *= returns[:, :archive_envs] > returns[:, archive_envs:].median()
    surprise = (advantages / advantages.std()).relu().square().nan_to_num(0, 0) + 1e-9
    rows = torch.multinomial(surprise.flatten(), count, generator=generator)
    found = trajectory.states.flatten(0, 1)[rows], ages_along(trajectory.done, ages).flatten()[rows]
    older = state.memory.get("archive", [part[:0] for part in found])
    archive = [torch.cat([new, old[: KEPT_UPDATES * count]]) for new, old in zip(found, older, strict=True)]
    state.memory["archive"] = archive
    moved = torch.randperm(archive_envs, generator=generator, device=generator.device)[:count]
    chosen = torch.randint(len(archive[0]), (count,), generator=generator, device=generator.device)
    envs.state = envs.state.index_put((moved,), archive[0][chosen])
    envs.age = envs.age.index_put((moved,), archive[1][chosen])


def restart_early(state: TrainState, count: int) -> None:
    """Send some of the last `count` envs back to a start. Long episodes have few starts to learn from."""
    envs, generator, starts = state.envs, state.generators["minibatches"], state.envs.starts.flatten(0, 1)
    draws = torch.rand(count, generator=generator, device=generator.device)
    moved = F.pad(draws < EARLY_ODDS, (len(envs.age) - count, 0))
    chosen = torch.randint(len(starts), moved.shape, generator=generator, device=generator.device)
    envs.state, envs.age = starts[chosen].where(moved[:, None], envs.state), envs.age.masked_fill(moved, 0)


def ages_along(done: Tensor, first: Tensor) -> Tensor:
    """[time, env]: the steps that each episode has made before each step."""
    time = torch.arange(len(done), device=done.device)[:, None]
    began = torch.cat([-first[None], torch.where(done, time + 1, -first)[:-1]]).cummax(0).values
    return (time - began).to(first.dtype)
