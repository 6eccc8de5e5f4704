"""`keep_best`: a run ends with the best of its last policies. A fast gait can fall apart in the last updates."""

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState
from apg_bench.algos.trials import FEWEST_EPISODES, affordable_episodes, better_of, restore, trial_score

APART = 0.06  # The share of the run between two of them.


def keep_best(state: TrainState, context: Context) -> None:
    """At the end of an update, before it is counted."""
    config, made = context.config, state.counters.updates
    updates, count = config.budget_at(made).updates, config.keep_best or 1
    trials_left, rest = divmod(updates - 1 - made, max(int(APART * updates), 1))
    if count == 1 or rest or trials_left >= count or affordable_episodes(state, context) < FEWEST_EPISODES:
        return
    networks = {"policy": state.policy, "critic": state.critic}
    state.best = better_of(state.best, networks, trial_score(state, context))
    if not trials_left:
        restore(networks, state.best)
        state.best = None
