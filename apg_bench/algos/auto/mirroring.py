"""On a task that is its own mirror image, the networks are kept symmetric. Each step then teaches its image too."""

from typing import NamedTuple

import torch

from apg_bench.agent.network import Network
from apg_bench.agent.symmetry import Mirror, symmetrize, weights_mirror
from apg_bench.algos.auto.state import own_state
from apg_bench.algos.base import Context
from apg_bench.algos.state import TrainState


class Mirrors(NamedTuple):
    """Of the networks' flat weights. None leaves a network free."""

    actor: Mirror | None = None
    critic: Mirror | None = None


def tie_weights(state: TrainState, context: Context) -> bool:
    """Returns whether it did. Tying the weights of a network that was trained without would undo its training."""
    task, networks = context.engine.task, (state.policy.actor, state.critic)
    if not task.differentiable or type(state.policy.actor) is not Network or task.mirror_symmetry is None:
        return False
    couples = [
        (each.weights, mirror) for each, mirror in zip(networks, _mirrors(state, context), strict=True) if mirror
    ]
    if context.config.init_from and not all(torch.equal(weights, mirror.image(weights)) for weights, mirror in couples):
        return False
    for weights, mirror in couples:
        weights.copy_(mirror.symmetric_part(weights))
    return True


def keep_normalizer_symmetric(state: TrainState, context: Context) -> None:
    if own_state(state).is_symmetric:
        symmetrize(state.policy.normalizer, context.engine.task.mirror_symmetry.obs)


def mirrors(state: TrainState, context: Context) -> Mirrors:
    return _mirrors(state, context) if own_state(state).is_symmetric else Mirrors()


def _mirrors(state: TrainState, context: Context) -> Mirrors:
    if "mirrors" not in context.scratch:
        (obs, action), actor, critic = context.engine.task.mirror_symmetry, state.policy.actor, state.critic
        if state.policy.state_dependent_std:
            action = Mirror.joined([action, action._replace(signs=action.signs.abs())])
        context.scratch["mirrors"] = Mirrors(
            weights_mirror(actor.architecture, obs, action).to(actor.weights),
            weights_mirror(critic.architecture, obs, Mirror.of_signs(1)).to(critic.weights),
        )
    return context.scratch["mirrors"]
