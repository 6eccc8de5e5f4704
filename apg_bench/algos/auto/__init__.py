"""`algo=auto`: one method with no settings."""

from apg_bench.algos.auto.algorithm import Auto

__all__ = ["Auto"]
