"""A task outside a run."""

import dataclasses
from pathlib import Path
from typing import Any

from apg_bench.config import components, yaml_files
from apg_bench.config.fields import checked
from apg_bench.errors import UserError
from apg_bench.paths import CONF


def make_task(name: Any, config_dir: str | Path | None = None, **constants: Any) -> Any:
    if isinstance(name, type):
        return checked(name, constants, "env.")
    if not isinstance(name, str):
        own = {field.name: getattr(name, field.name) for field in dataclasses.fields(name) if field.init}
        return checked(type(name), own | constants, "env.") if constants else name
    folders = [CONF, *([Path(config_dir).resolve()] if config_dir else [])]
    files = {path.stem: path for folder in folders for path in sorted((folder / "env").glob("*.yaml"))}
    if name not in files:
        raise UserError(f"env={name}: no such option; choose from {', '.join(files)}")
    if files[name].parent.parent != CONF or "defaults" in (values := yaml_files.load(files[name])):
        from apg_bench.config.composer import Composer  # Slower, but it follows defaults and interpolations.

        values = Composer(config_dir).values([f"env={name}", *(f"++env.{key}=null" for key in constants)])
        components.add_code_dirs(values.get("code_dirs", []))
    node = {**values.get("env", values), **constants}
    if missing := [key for key, value in node.items() if isinstance(value, str) and value == "???"]:
        raise UserError(f"env.{missing[0]} needs a value, as in make_task({name!r}, {missing[0]}=...)")
    return components.build(node, "env")
