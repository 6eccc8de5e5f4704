"""`keep_best`: a run ends with the best of its last policies. A fast gait can fall apart in the last updates."""

import copy

from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState
from apg_bench.algos.trials import FEWEST_EPISODES, affordable_episodes, trial_score

APART = 0.06  # The share of the run between two of them.


def keep_best(state: TrainState, context: Context) -> None:
    """At the end of an update, before it is counted. A tie goes to the later policy."""
    config, made = context.config, state.counters.updates
    updates, count = config.budget_at(made).updates, config.keep_best or 1
    trials_left, rest = divmod(updates - 1 - made, max(int(APART * updates), 1))
    if count == 1 or rest or trials_left >= count or affordable_episodes(state, context) < FEWEST_EPISODES:
        return
    score, networks = trial_score(state, context), {"policy": state.policy, "critic": state.critic}
    if not state.best or score >= state.best["score"]:
        state.best = copy.deepcopy({name: dict(each.state_dict()) for name, each in networks.items()}) | {
            "score": score
        }
    if not trials_left:
        for name, each in networks.items():
            each.load_state_dict(state.best[name])
        state.best = None
