"""Greedy evaluation, on start states that every algorithm and training seed shares."""

import torch

from apg_bench.agent.policy import Policy
from apg_bench.algos.state import generator_for
from apg_bench.config.machine import EVAL_BATCH
from apg_bench.engines.base import Engine

Scores = dict[str, float | None]


def evaluate(engine: Engine, policy: Policy, episodes: int, seed: int) -> Scores:
    generator = generator_for("evaluation", seed)
    sizes = [min(EVAL_BATCH, episodes - done) for done in range(0, episodes, EVAL_BATCH)]
    batches = [engine.play(policy, size, generator) for size in sizes]

    def joined(field: str) -> torch.Tensor:
        return torch.cat([getattr(batch, field) for batch in batches]).double()

    lengths = joined("lengths")
    success = None if any(batch.success is None for batch in batches) else joined("success")
    return {
        "episodes": episodes,
        "return": joined("returns").mean().item(),
        "held_return": joined("held_returns").mean().item(),
        "success_rate": None if success is None else success.mean().item(),
        "length": lengths.mean().item(),
        "time_to_success": lengths[success > 0].mean().item() if success is not None and success.any() else None,
    }
