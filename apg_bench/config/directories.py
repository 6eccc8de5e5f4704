"""Where a grid's jobs go: `hydra.run.dir`, `hydra.sweep.dir` and `hydra.sweep.subdir`, interpolated for each job."""

import hashlib
import os
import re
import secrets
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from apg_bench.errors import UserError

MAX_NAME = 100


class Templates:
    """`hydra` is Hydra's node as plain values. The time and the random suffix are the same for all jobs."""

    def __init__(self, hydra: Mapping[str, Any], key: str) -> None:
        self.key, self._now, self._unique = key, datetime.now(), secrets.token_hex(3)
        self._root = self._fixed(hydra[key.split(".")[1]]["dir"])
        self._subdir = hydra["sweep"]["subdir"] and self._fixed(hydra["sweep"]["subdir"])

    @property
    def needs_jobs(self) -> bool:
        return "${" in self._root or bool(self._subdir)

    def root(self, values: Mapping[str, Any]) -> Path:
        """`values` are a job's config, with Hydra's node under "hydra"."""
        return Path(_resolved(self._root, values, self.key)).expanduser().absolute()

    def places(self, jobs: Sequence[Mapping[str, Any]], names: Sequence[str]) -> tuple[Path, list[str | None]]:
        """A sweep's root, and each job's path below it. None leaves the name to the plan."""
        roots = [Path(os.path.normpath(self.root(job))) for job in jobs]
        if len(set(roots)) == 1 and not self._subdir:
            return roots[0], [None] * len(jobs)
        below = [_resolved(self._subdir, job, "hydra.sweep.subdir") for job in jobs] if self._subdir else names
        paths = roots
        if self.key != "hydra.run.dir" or self._subdir:
            paths = [Path(os.path.normpath(root / name)) for root, name in zip(roots, below, strict=True)]
        root, owners = Path(os.path.commonpath(roots)), dict[str, str]()
        key = "hydra.sweep.subdir" if self._subdir else self.key
        for path, name in zip(paths, names, strict=True):
            if path == root or not path.is_relative_to(root):
                problem = f"the job {name} needs a directory of its own below {root}, and would get {path}"
                raise UserError(f"{key}: {problem}")
            if (owner := owners.setdefault(str(path).lower(), name)) != name:  # File systems may ignore case.
                advice = "put every swept key in it, or ${hydra.job.num}"
                raise UserError(f"{key}: the jobs {owner} and {name} would share {path}; {advice}")
        for path in paths:
            if any(str(parent).lower() in owners for parent in path.parents):
                raise UserError(f"{key}: {path} would lie inside another job's directory")
        return root, [path.relative_to(root).as_posix() for path in paths]

    def _fixed(self, template: Any) -> str:
        text = re.sub(r"\$\{now:([^${}]*)\}", lambda match: self._now.strftime(match[1]), str(template))
        return text.replace("${unique:}", self._unique)


def _resolved(template: str, values: Mapping[str, Any], key: str) -> str:
    if "${" not in template:
        return template
    # Building the whole config for each of thousands of jobs would be slow.
    template = template.replace("${hydra:", "${hydra.")
    needed: dict[str, Any] = {name: node for name, node in values.items() if name in template}
    try:
        return str(OmegaConf.create({**needed, "directory": template}).directory)
    except OmegaConfBaseException as error:
        raise UserError(f"{key}={template}: {str(error).splitlines()[0]}") from None


def job_view(hydra: Mapping[str, Any], arguments: Sequence[str], number: int) -> dict[str, Any]:
    """What `${hydra:...}` can name, for one job."""
    style = hydra["job"]["config"]["override_dirname"]
    own = [text for text in arguments if not text.lstrip("+~").startswith("hydra")]
    kept = sorted(text for text in own if text.lstrip("+~").partition("=")[0] not in style["exclude_keys"])
    dirname = style["item_sep"].join(text.replace("=", style["kv_sep"], 1) for text in kept)
    name = hydra["job"]["name"]
    job = {"name": name, "num": number, "id": number, "override_dirname": dirname, "config_name": "config"}
    return {"job": job, "runtime": {"choices": hydra["runtime"]["choices"], "cwd": str(Path.cwd())}}


def job_name(choices: Sequence[str]) -> str:
    """`seg-10_seed-0`, with a hash if anything had to be cut or replaced."""
    spelled = "_".join(choice.lstrip("+").replace("=", "-", 1) for choice in choices) or "run"
    safe = re.sub(r"[^A-Za-z0-9_.-]+", "_", spelled)[:MAX_NAME]
    return safe if safe == spelled else f"{safe}-{short_digest(spelled)}"


def short_digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
