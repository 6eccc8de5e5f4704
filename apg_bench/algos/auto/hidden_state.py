"""Whether the actor's observations leave out something that their history shows, such as a velocity."""

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture, Network
from apg_bench.algos.auto.survey import SHORT, random_trial, surveyed
from apg_bench.algos.base import Context
from apg_bench.algos.state import generator_for

ENVS = 128
UNEXPLAINED = 0.05  # Without a history, at least this share of an observation's change is unpredictable,
GAIN = 20  # and a history divides that by at least this.
FIT_STEPS = 400
FEWEST_UPDATES = 100  # A shorter run is not worth the test.


def warnings(context: Context) -> list[str]:
    config, terms = context.config, getattr(context.engine.task, "observation_terms", {})
    has_history = (config.obs_history or 1) > 1 or any(term.options.history > 1 for term in terms.values())
    if has_history or config.budget.updates < FEWEST_UPDATES or not (hidden := hidden_observations(context)):
        return []
    return [
        f"The observations seem to hide a state, such as a velocity: how observation {hidden[0]} changes can be "
        "predicted only from the step before. The actor has no memory, so try obs_history=3."
    ]


def hidden_observations(context: Context) -> list[int]:
    """Those whose next change can be predicted only with the last one, under random actions."""
    task = context.engine.task
    if not task.differentiable and task.discrete:
        return []
    trial = random_trial(context, surveyed(context).action_unit.expand(SHORT, -1), envs=ENVS)
    seen = task.obs_dim - getattr(task, "critic_only_dim", 0)
    obs, change = (each[..., :seen].cpu().double() for each in (trial.obs, trial.next_obs - trial.obs))
    actions, goes_on = trial.actions.cpu().double(), ~trial.done[:-1].cpu()
    actions = actions.tanh() if context.config.network.squash else actions.clamp(-1, 1)
    present, earlier, targets = (
        _standardized(torch.cat(parts, -1)[goes_on])
        for parts in ([obs[1:], actions[1:]], [change[:-1], actions[:-1]], [change[1:]])
    )
    if len(targets) < 20 * present.shape[1]:
        return []
    with_history = _linear_error(torch.cat([present, earlier], 1), targets)

    def hidden(error: Tensor) -> list[int]:
        return (error > (GAIN * with_history).clamp_min(UNEXPLAINED)).nonzero()[:, 0].tolist()

    # A history also makes up for a linear model's lack of curvature. Only a network can rule that out.
    linear = _linear_error(present, targets)
    return hidden(linear) and hidden(_network_error(present, targets, context.config.seed).minimum(linear))


def _standardized(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0)


def _linear_error(inputs: Tensor, targets: Tensor) -> Tensor:
    return (inputs @ torch.linalg.lstsq(inputs, targets, driver="gelsd").solution - targets).square().mean(0)


@torch.enable_grad()
def _network_error(inputs: Tensor, targets: Tensor, seed: int) -> Tensor:
    network = Network(Architecture(inputs.shape[1], 64, targets.shape[1], False, activation="silu"))
    network.initialize(0.1, generator := generator_for("analysis", seed))
    optimizer, inputs, targets = torch.optim.Adam([network.weights], 0.01), inputs.float(), targets.float()
    for rows in torch.randint(len(inputs), (FIT_STEPS, 256), generator=generator):
        optimizer.zero_grad()
        (network(inputs[rows]) - targets[rows]).square().mean().backward()
        optimizer.step()
    return (network(inputs) - targets).detach().square().mean(0).double()
