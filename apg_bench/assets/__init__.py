"""The packaged robots, and the scripts that play an exported controller. `export` copies one, so each stands alone."""
