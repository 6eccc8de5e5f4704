"""A style file: what a report shows, in which order, and under which names."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from apg_bench.config.fields import Positive, Settings, checked
from apg_bench.errors import UserError

COLUMN_INCHES = {"one_column": 3.25, "two_column": 6.75}
LOWER_IS_BETTER = "failure_rate", "time_to_success"


@dataclass(frozen=True, kw_only=True)
class Layout(Settings):
    """A method is named by its algorithm, or by its whole name in the report."""

    labels: dict[str, str] = field(default_factory=dict)  # Of methods, tasks and metrics.
    order: list[str] = field(default_factory=list)  # Methods that it lacks come last.
    colours: dict[str, str] = field(default_factory=dict)
    metrics: list[str] | None = None
    lower_is_better: list[str] = field(default_factory=list)
    tasks: list[str] | None = None
    width: Literal["one_column", "two_column"] | Positive | None = None  # A number is in inches.

    @classmethod
    def read(cls, path: Path) -> "Layout":
        from matplotlib.colors import is_color_like

        from apg_bench.config.yaml_files import load

        if not path.is_file():
            raise UserError(f"{path} is not a file")
        values = {"colours" if key == "colors" else key: value for key, value in load(path).items()}
        for name, colour in (colours if isinstance(colours := values.get("colours"), dict) else {}).items():
            if not isinstance(colour, str) or not is_color_like(colour):
                raise UserError(f"{path}: colours.{name} is no colour; write a name, or a code in quotes: '#0072b2'")
        try:
            layout = checked(cls, {key: value for key, value in values.items() if value is not None})
        except UserError as error:
            raise UserError(f"{path}: {error}") from None
        if layout.inches and not 2 <= layout.inches <= 30:
            raise UserError(f"{path}: width must be one_column, two_column, or from 2 to 30 inches")
        return layout

    @property
    def inches(self) -> float | None:
        return COLUMN_INCHES[self.width] if isinstance(self.width, str) else self.width

    def sign(self, metric: str) -> int:
        """1 if more of it is better, and otherwise -1."""
        return -1 if metric in self.lower_is_better or metric.endswith(LOWER_IS_BETTER) else 1
