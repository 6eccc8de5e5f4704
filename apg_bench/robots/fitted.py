"""What `apg-bench fit` leaves in a model file beside the values: each fitted parameter's interval."""

from pathlib import Path
from typing import Any, NamedTuple

from apg_bench.config import model_files

_PREFIX = "fit/"  # With a parameter's name, such as damping/knee, it names a <custom><numeric> element.


class Fitted(NamedTuple):
    value: float
    low: float
    high: float


def fitted_values(mj: Any) -> dict[str, Fitted]:
    numerics = (mj.numeric(number) for number in range(mj.nnumeric))
    return {
        each.name.removeprefix(_PREFIX): Fitted(*each.data.tolist())
        for each in numerics
        if each.name.startswith(_PREFIX) and len(each.data) == 3
    }


def has_fitted_delay(path: Path) -> bool:
    """Without loading the model."""
    files = [each for each in model_files.dependencies(path) if model_files.is_model(each)] if path.is_file() else []
    return any(own.get("name") == f"{_PREFIX}delay" for file in files for _, own in model_files.elements(file))


def note_fitted(spec: Any, name: str, fitted: Fitted) -> None:
    if earlier := spec.numeric(_PREFIX + name):
        spec.delete(earlier)
    spec.add_numeric(name=_PREFIX + name, data=list(fitted), size=3)
