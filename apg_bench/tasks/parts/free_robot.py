"""A robot that moves freely, alone on a level floor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from apg_bench.robots import files, spec_editing
from apg_bench.robots.completion import on_its_legs, with_floor, with_servos
from apg_bench.robots.legged.ground import cleared, levelled
from apg_bench.robots.legged.trunk import keep_robot
from apg_bench.tasks.parts.base import Part


@dataclass(kw_only=True)
class FreeRobot(Part):
    """Leaves out the scene's obstacles and loose things. A URDF gets a free joint, a floor and servos."""

    trunk: str | None = None

    def complete(self, spec: Any) -> list[str]:
        spec_editing.name_parts(spec)
        with self.task.refusing():
            changes = keep_robot(spec, self.trunk, revision := self.task.revision)
        if files.is_urdf(self.task.path):
            changes += on_its_legs(spec, revision)
            resting = np.array(spec.keys[-1].qpos)
            # That keyframe clips the joints to their ranges, so straight legs would pass for a bent standing pose.
            spec.delete(spec.keys[-1])
            return changes + spec_editing.exclude_overlaps(spec, self._resting_pose(spec, resting))
        changes += with_floor(spec, revision) + cleared(spec) + (levelled(spec) if revision > 2 else [])
        return changes + ([] if spec.actuators else [with_servos(spec, revision)])

    def _resting_pose(self, spec: Any, reference: np.ndarray) -> np.ndarray:
        """[nq]: links that overlap in this pose may pass through each other."""
        return reference
