"""What the update steps take and return. A row is one step of one env, in time-major order."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from apg_bench.agent.adam import Adam
from apg_bench.agent.network import Network

Metrics = dict[str, float | Tensor]


class Trained(NamedTuple):
    network: Network
    optimizer: Adam
    lr: float


class Estimates(NamedTuple):
    inputs: Tensor  # [rows, obs], normalised.
    values: Tensor  # [rows]
    advantages: Tensor  # [rows]


@dataclass
class ValueBatch:
    inputs: Tensor  # [rows, obs], normalised. The actor reads them too.
    targets: Tensor  # [rows]
    values: Tensor  # [rows]: what the critic said before this update, and is clipped to.
    clip: float = math.inf
    weight: float | Tensor = 1.0


@dataclass
class AnalyticBatch:
    """A second loss for the actor: minus each action's gradient of the return, times how far that action has moved.

    The moved action is the one that the same noise would draw now. Its loss has no gradient once it has moved uphill
    by more than `trust`, measured as half the squared distance in standard deviations.
    """

    action_gradients: Tensor  # [rows, action], on the advantages' scale.
    noise: Tensor  # [rows, action]
    stds: Tensor  # [rows, action], of the policy that acted.
    weight: float  # PPO's loss gets 1 - weight.
    trust: float


@dataclass
class ActorBatch:
    actions: Tensor  # [rows, action]
    log_probs: Tensor  # [rows], under the policy that acted.
    advantages: Tensor  # [minibatch, row], like the order.
    clip: float
    entropy_weight: float | Tensor
    analytic: AnalyticBatch | None = None
