"""Every private name of Hydra that this package uses. pyproject.toml pins the version that they were tested on."""

from collections.abc import Sequence

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

Loader = ConfigLoaderImpl


class FileSource(FileConfigSource):
    def file_name(self, config_path: str) -> str:
        return self._normalize_file_name(config_path)

    def header_of(self, text: str) -> dict[str, str | None]:
        return self._get_header_dict(text)


def new_loader(source: type[FileSource], places: dict[str, str]) -> Loader:
    """`places` maps providers to the addresses that are searched, in order."""
    SourcesRegistry.instance().register(source)
    search_path = ConfigSearchPathImpl()
    for provider, address in places.items():
        search_path.append(provider, address)
    return ConfigLoaderImpl(search_path)


def apply_overrides(overrides: Sequence[Override], config: DictConfig) -> None:
    ConfigLoaderImpl._apply_overrides_to_config(list(overrides), config)
