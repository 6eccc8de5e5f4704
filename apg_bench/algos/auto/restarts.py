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


def restart_from_surprises(
    state: TrainState, trajectory: Trajectory, ages: Tensor, returns: Tensor, advantages: Tensor, share: float
) -> None:
    """Goes back to states where things went better than the critic expected, so a rare reward need not be found twice.

    `ages` [env] are those before the rollout, and `returns` and `advantages` are [rows].
    """
    if trajectory.states is None or not (count := _moved_envs(len(ages), share)):
        return
    # A restarted env adds only states whose return beats the other envs' median, or doomed states would pile up.
    returns, merits = returns.view(trajectory.done.shape), advantages.view(trajectory.done.shape).clone()
    merits[:, : 2 * count] *= returns[:, : 2 * count] > returns[:, 2 * count :].median()
    _store_and_restart(state, trajectory.states, ages_along(trajectory.done, ages), merits, count)


def restart_from_novel_states(state: TrainState, trajectory: Trajectory, ages: Tensor, share: float) -> None:
    """While no reward shows the way, it goes back to the most novel states, as Go-Explore does (Ecoffet et al., 2021).

    Even updates measure novelty from the start states, which leads outwards. Odd ones measure it from all stored
    states, which leads round corners.
    """
    if trajectory.states is None or not (count := _moved_envs(len(ages), share)):
        return
    own = own_state(state)
    known = own.archive[0] if own.archive and state.counters.updates % 2 else state.envs.starts[0]
    novelty = _novelty(trajectory.states, known)
    merits = novelty - novelty.flatten().topk(count + 1).values[-1]
    ages = ages_along(trajectory.done, ages) * own.has_clock  # Or the time limit would end the search.
    _store_and_restart(state, trajectory.states, ages, merits, count)


def _moved_envs(envs: int, share: float) -> int:
    """After each rollout, half of the first `share` of the envs go to stored states."""
    return min(int(share * envs), envs - 1) // 2


def _store_and_restart(state: TrainState, states: Tensor, ages: Tensor, merits: Tensor, count: int) -> None:
    """Stores `count` of `states` [time, env, size], drawn by their `merits` [time, env], and moves as many envs."""
    envs, generator, own = state.envs, state.generators["minibatches"], own_state(state)
    chances = (merits / merits.std()).relu().square().nan_to_num(0, 0) + 1e-9
    rows = torch.multinomial(chances.flatten(), count, generator=generator)
    found = states.flatten(0, 1)[rows], ages.flatten()[rows]
    older = own.archive or [part[:0] for part in found]
    archive = [torch.cat([new, old[: KEPT_UPDATES * count]]) for new, old in zip(found, older, strict=True)]
    own.archive = archive[0], archive[1]
    moved = torch.randperm(2 * count, generator=generator, device=generator.device)[:count]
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
