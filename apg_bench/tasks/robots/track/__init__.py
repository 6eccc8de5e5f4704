"""`env=track`: a robot follows a motion clip."""

from apg_bench.tasks.robots.track.task import Track

__all__ = ["Track"]
