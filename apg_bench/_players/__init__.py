"""Scripts that play an exported controller in MuJoCo. `export` copies one beside it, so each stands alone."""
