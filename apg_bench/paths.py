"""Where the packaged configs are."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
# A wheel carries conf/ and sweeps/ inside the package; a checkout has them beside it.
DATA = PACKAGE / "_data" if (PACKAGE / "_data").is_dir() else PACKAGE.parent
CONF = DATA / "conf"
