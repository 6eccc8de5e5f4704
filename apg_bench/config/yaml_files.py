"""The one place where users' YAML is decoded and parsed, also on Hydra's behalf."""

import builtins
import codecs
import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from apg_bench.config.comparison import spell
from apg_bench.config.hydra_internals import FileSource
from apg_bench.config.yaml_limits import LOADER, MAX_BYTES, check_aliases
from apg_bench.errors import UserError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# YAML 1.1 reads 010 as 8 and 1:30 as 90, which few people mean.
AMBIGUOUS_NUMBER = re.compile(r"[-+]?(0\d+|\d+(:\d+)+)")


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise UserError(f"{path}: a config file may have at most {MAX_BYTES // 2**20} MiB")
    data = path.read_bytes()
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # Unmarked UTF-16, told apart as the YAML spec does.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return re.sub(r"\r\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise UserError(f"{path}, line {line}: not valid {encoding.upper()}; save it as UTF-8") from None


def parse(text: str, path: Path) -> DictConfig:
    try:
        check_aliases(text, path)
        for token in yaml.scan(text, Loader=LOADER):
            if getattr(token, "plain", False) and AMBIGUOUS_NUMBER.fullmatch(token.value):
                raise UserError(
                    f"{path}, line {token.start_mark.line + 1}: {token.value} is ambiguous in YAML; "
                    "write a plain decimal number, or quote it as text"
                )
        config = OmegaConf.create(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UserError(f"{path}{line}: not valid YAML: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise UserError(f"{path}: not a YAML mapping: {str(error).partition(chr(10))[0]}") from None
    if not isinstance(config, DictConfig):
        raise UserError(f"{path}: must hold keys and values, not a list")
    return config


def load(path: Path) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(parse(read_text(path), path))
    return values


def _join_lists(axes: Any) -> None:
    """Hydra wants an axis as `5,10`; people also write `[5, 10]`."""
    for key in axes if isinstance(axes, DictConfig) else ():
        if isinstance(axes[key], ListConfig):
            axes[key] = ",".join(map(spell, axes[key]))


class YamlSource(FileSource):
    """Hydra's file source, reading through this module. The group `sweep` is the folder `sweeps/`."""

    @staticmethod
    def scheme() -> str:
        return "yaml"

    def file_of(self, config_path: str) -> Path:
        return Path(self.path, self.file_name(self._on_disk(config_path))).resolve()

    def load_config(self, config_path: str) -> ConfigResult:
        path = self.file_of(config_path)
        if not path.is_file():
            raise ConfigLoadError(f"Config not found: {path}")
        text = read_text(path)
        header = self.header_of(text)
        config = parse(text, path)
        if config_path.startswith("sweep/"):
            header["package"] = header["package"] or "_global_"
            for axes in "hydra.sweeper.params", "search.params":
                _join_lists(OmegaConf.select(config, axes, default={}))
        return ConfigResult(config=config, path=f"yaml://{self.path}", provider=self.provider, header=header)

    def is_group(self, config_path: str) -> bool:
        return super().is_group(self._on_disk(config_path))

    def is_config(self, config_path: str) -> bool:
        # A user's files come first, but their own config.yaml must not replace the primary config.
        shadows = self.provider != "main" and self.file_name(config_path) == "config.yaml"
        return not shadows and super().is_config(self._on_disk(config_path))

    def list(self, config_path: str, results_filter: ObjectType | None) -> builtins.list[str]:
        return super().list(self._on_disk(config_path), results_filter)

    def _on_disk(self, config_path: str) -> str:
        group, slash, name = config_path.partition("/")
        folders = ("sweep", "sweeps", "../sweeps") if group == "sweep" else ()
        return next((folder for folder in folders if Path(self.path, folder).is_dir()), group) + slash + name
