"""Between rollouts some envs are put in other states, which a simulator allows. The rest play whole episodes."""

import torch
from torch import Tensor

from apg_bench.algos.auto.state import own_state
from apg_bench.algos.state import TrainState
from apg_bench.engines.base import Trajectory

KEPT_UPDATES = 100
KNOWN_STATES = 1000
OPENING_STEPS = 100  # The mean length of an episode that is cut short, to see more of the start states.


def restart_from_starts(state: TrainState, share: float, rollout_steps: int, step_limit: int) -> None:
    """Now and then each of this share of the envs, from the middle on, begins a new episode.

    Once long episodes stop failing, a rollout holds few of their openings, and the policy would forget how to begin.
    """
    envs, generator = state.envs, state.generators["minibatches"]
    first = len(envs.age) // 2
    if step_limit <= 2 * OPENING_STEPS or not (among := min(int(share * len(envs.age)), first)):
        return
    count = min(max(round(among * rollout_steps / OPENING_STEPS), 1), among)
    moved = first + torch.randperm(among, generator=generator, device=generator.device)[:count]
    starts = envs.starts.flatten(0, 1)
    chosen = torch.randint(len(starts), (count,), generator=generator, device=generator.device)
    envs.state, envs.age = envs.state.index_put((moved,), starts[chosen]), envs.age.index_fill(0, moved, 0)


def restart_from_archive(
    state: TrainState, trajectory: Trajectory, ages: Tensor, returns: Tensor, advantages: Tensor, share: float
) -> None:
    """Stores states where things went better than the critic expected, so a rare reward need not be found twice.

    Until a sparse task's first success it stores the newest ground, as Go-Explore does (Ecoffet et al., 2021).
    Half of the first `share` of the envs then go to stored states.
    `ages` [env] are those before the rollout, and `returns` and `advantages` are [rows].
    """
    assert trajectory.states is not None
    envs, generator, own = state.envs, state.generators["minibatches"], own_state(state)
    if not (count := min(int(share * len(ages)), len(ages) - 1) // 2):
        return
    archive_envs = 2 * count
    ages = ages_along(trajectory.done, ages)
    if own.is_sparse and own.success_bonus is None:
        # By turns, far from all that is stored, which leads round corners, and far from the starts, which leads out.
        known = own.archive[0] if own.archive and state.counters.updates % 2 else envs.starts[0]
        novelty = _novelty(trajectory.states, known)
        merits = novelty - novelty.flatten().topk(count + 1).values[-1]
        ages = ages * own.has_clock  # Or the time limit would end the search.
    else:
        # A restarted env adds only states whose return beats the other envs' median, or doomed states would pile up.
        returns, merits = returns.view(trajectory.done.shape), advantages.view(trajectory.done.shape).clone()
        merits[:, :archive_envs] *= returns[:, :archive_envs] > returns[:, archive_envs:].median()
    surprise = (merits / merits.std()).relu().square().nan_to_num(0, 0) + 1e-9
    rows = torch.multinomial(surprise.flatten(), count, generator=generator)
    found = trajectory.states.flatten(0, 1)[rows], ages.flatten()[rows]
    older = own.archive or [part[:0] for part in found]
    archive = [torch.cat([new, old[: KEPT_UPDATES * count]]) for new, old in zip(found, older, strict=True)]
    own.archive = archive[0], archive[1]
    moved = torch.randperm(archive_envs, generator=generator, device=generator.device)[:count]
    chosen = torch.randint(len(archive[0]), (count,), generator=generator, device=generator.device)
    envs.state = envs.state.index_put((moved,), archive[0][chosen])
    envs.age = envs.age.index_put((moved,), archive[1][chosen])


def _novelty(states: Tensor, known: Tensor) -> Tensor:
    """[time, env]: the distance to the nearest known state, in deviations. A sample of those will do."""
    flat = states.flatten(0, 1)
    known = known[:: len(known) // KNOWN_STATES + 1]
    mean, deviation = flat.mean(0), flat.std(0) + 1e-12
    return torch.cdist((flat - mean) / deviation, (known - mean) / deviation).amin(1).view(states.shape[:2])


def ages_along(done: Tensor, first: Tensor) -> Tensor:
    """[time, env]: the steps that each episode has made before each step."""
    time = torch.arange(len(done), device=done.device)[:, None]
    began = torch.cat([-first[None], torch.where(done, time + 1, -first)[:-1]]).cummax(0).values
    return (time - began).to(first.dtype)
