"""`env=pick`: from the file of an arm with a gripper to a controller that lifts a cube."""

from apg_bench.tasks.robots.pick.task import Pick

__all__ = ["Pick"]
