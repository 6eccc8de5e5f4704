"""`env=walk`: from a legged robot's file to a controller."""

from apg_bench.tasks.robots.walk.task import Biped, Walk

__all__ = ["Biped", "Walk"]
