"""Warp building blocks of the first release, kept for the programs that import them. The package itself uses none."""
