"""How near a learned model's policy gradient is to the true one, against the horizon and the amount of data."""

from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from tabulate import tabulate
from torch import Tensor

from apg_bench.agent.dynamics import Dynamics
from apg_bench.agent.policy import Policy
from apg_bench.algos.state import generator_for
from apg_bench.algos.world_model import WorldModel, model_rows, through_model
from apg_bench.engines.base import Engine, Trajectory
from apg_bench.report import style

AMOUNTS = 500, 2000, 8000, 32000  # The env steps that each fresh model learns from.
FIT_STEPS = 1500  # Its Adam steps.
TEST_EPISODES = 256  # For each gradient.


class ModelStudy:
    """Both gradients are of the same episodes' discounted rewards, so their cosine shows the model's error alone."""

    def __init__(self, engine: Engine, policy: Policy, algorithm: WorldModel, gamma: float, seed: int) -> None:
        self.engine, self.policy, self.algorithm, self.gamma, self.seed = engine, policy, algorithm, gamma, seed
        self.generator = generator_for("analysis", seed, device=engine.device)

    def table(self, horizons: list[int], own_weights: dict[str, Tensor] | None, own_steps: int) -> pd.DataFrame:
        """Fresh models learn from so many steps of this policy. The run's own learned during its training."""
        longest = self.engine.task.horizon
        data = self._episodes(-(-max(AMOUNTS) // longest), longest)
        rows = model_rows(data, self.policy).unflatten(0, (longest, -1)).transpose(0, 1).flatten(0, 1)  # By episode.
        models = {("fresh", amount): self._fitted(data, rows[:amount]) for amount in AMOUNTS}
        if own_weights:
            models["the run's", own_steps] = own = self.algorithm.new_model(data, self.seed)
            own.load_state_dict(own_weights)
        found = []
        for horizon in horizons:
            true = self._episodes(TEST_EPISODES, horizon, differentiable=True)
            truth = self._gradient(true)
            true = true.detached()
            for (kind, steps), model in models.items():
                cosine = torch.cosine_similarity(self._gradient(through_model(model, self.policy, true)), truth, dim=0)
                found.append({"model": kind, "steps": steps, "horizon": horizon, "cosine": cosine.item()})
        return pd.DataFrame(found)

    def _episodes(self, count: int, steps: int, **how: bool) -> Trajectory:
        noise = self.engine.noise(steps, count, self.generator)
        starts = self.engine.task.reset(count, self.generator)
        trajectory = self.engine.whole_episodes(self.policy, starts, noise, **how)
        trajectory.noise = noise[..., : self.engine.task.action_dim]
        return trajectory

    def _fitted(self, like: Trajectory, rows: Tensor) -> Dynamics:
        model = self.algorithm.new_model(like, self.seed)
        model.normalizer.update(rows[None])
        for share in 1, 0.2:
            model.fit(rows, FIT_STEPS // 2, self.algorithm.model_batch, share * self.algorithm.model_lr, self.generator)
        return model

    def _gradient(self, trajectory: Trajectory) -> Tensor:
        discounts = self.gamma ** torch.arange(len(trajectory.rewards)).to(trajectory.rewards)
        return torch.autograd.grad((discounts @ trajectory.rewards).sum(), self.policy.actor.weights)[0]


def write_model_report(table: pd.DataFrame, folder: Path) -> str:
    """Writes `model_gradients.csv`, `.png` and `.pdf`, and returns the table."""
    folder.mkdir(parents=True, exist_ok=True)
    table.to_csv(folder / "model_gradients.csv", index=False, float_format="%.6g")
    wide = table.pivot(index=["model", "steps"], columns="horizon", values="cosine")
    with style.drawing():
        figure = Figure((5.2, 3.4), layout="constrained")
        axes = figure.subplots()
        for (kind, steps), cosines in wide.iterrows():
            label = f"{steps:,} steps" + ("" if kind == "fresh" else f", {kind}")
            axes.plot(cosines, "o-" if kind == "fresh" else "ks--", label=label)
        axes.set(xlabel="Horizon (steps)", ylabel="Cosine to the true gradient", xscale="log")
        axes.set_xticks(wide.columns, wide.columns)
        axes.legend()
        style.save(figure, folder / "model_gradients")
    shown = tabulate(wide.reset_index().to_dict("list"), "keys", floatfmt=".2f", intfmt=",")
    return f"Cosine between the model's gradient and the true one, by horizon:\n{shown}"
