"""A style file: what a report shows, in which order, and under which names."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from apg_bench.config.fields import Positive, Settings, checked
from apg_bench.errors import UserError

COLUMN_INCHES = {"one_column": 3.25, "two_column": 6.75}
MEASURES = {"return": "Return", "held_return": "Held return", "success_rate": "Success (%)"}
LOWER_IS_BETTER = "failure_rate", "time_to_success", "train_seconds", "env_steps", "grad_steps"


@dataclass(frozen=True, kw_only=True)
class Layout(Settings):
    """A method is named by its algorithm, or by its whole name in the report."""

    labels: dict[str, str] = field(default_factory=dict)  # Of methods, tasks, metrics and config keys.
    order: list[str] = field(default_factory=list)  # Methods that it lacks come last.
    colours: dict[str, str] = field(default_factory=dict)
    metrics: list[str] | None = None
    lower_is_better: list[str] = field(default_factory=list)
    methods: list[str] | None = None
    tasks: list[str] | None = None
    width: Literal["one_column", "two_column"] | Positive | None = None  # A number is in inches.

    @classmethod
    def read(cls, path: Path) -> "Layout":
        from matplotlib.colors import is_color_like

        from apg_bench.config.yaml_files import load, read_text

        if not path.is_file():
            raise UserError(f"{path} is not a file")
        if re.search(r":\s+#[0-9a-fA-F]{6}\b", read_text(path)):  # YAML would take it for a comment.
            raise UserError(f"{path}: write a colour's code in quotes: '#0072b2'")
        values = {"colours" if key == "colors" else key: value for key, value in load(path).items()}
        width = values.get("width")
        if width not in (None, *COLUMN_INCHES) and not (isinstance(width, int | float) and 2 <= width <= 30):
            raise UserError(f"{path}: width must be one_column, two_column, or from 2 to 30 inches")
        for name, colour in (colours if isinstance(colours := values.get("colours"), dict) else {}).items():
            if not isinstance(colour, str) or not is_color_like(colour):
                raise UserError(f"{path}: colours.{name} is no colour; write a name, or a code in quotes: '#0072b2'")
        try:
            return checked(cls, {key: value for key, value in values.items() if value is not None})
        except UserError as error:
            raise UserError(f"{path}: {error}") from None

    @property
    def inches(self) -> float | None:
        return COLUMN_INCHES[self.width] if isinstance(self.width, str) else self.width

    def title(self, metric: str) -> str:
        return self.labels.get(metric, MEASURES.get(metric, metric))

    def sign(self, metric: str) -> int:
        """1 if more of it is better, and otherwise -1."""
        return -1 if metric in self.lower_is_better or metric.endswith(LOWER_IS_BETTER) else 1
