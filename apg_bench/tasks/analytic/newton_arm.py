"""An arm's forward kinematics by Newton, differentiated on a Warp tape."""

import functools

import newton
import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge import start_warp
from apg_bench.bridge.tape import call_warp
from apg_bench.tasks.analytic.urdf import Arm


class NewtonArms:
    """A Newton model of `count` copies of an arm."""

    def __init__(self, arm: Arm, count: int, device: torch.device) -> None:
        start_warp()
        robot = newton.ModelBuilder()
        robot.add_urdf(arm.bare_xml(), floating=False, collapse_fixed_joints=False)
        joints = [label.rpartition("/")[2] for label in robot.joint_label]
        links = [label.rpartition("/")[2] for label in robot.body_label]
        # The URDF may have more joints than the arm, such as fingers.
        columns = [robot.joint_q_start[joints.index(joint.name)] for joint in arm.moving]
        self.columns = torch.tensor(columns, device=device)
        self.tool = links.index(arm.tool_link)
        self.rest = torch.zeros(count, robot.joint_coord_count, device=device)
        scene = newton.ModelBuilder()
        scene.replicate(robot, count)
        self.model = scene.finalize(device=str(device), requires_grad=True)

    def tool_pose(self, angles: Tensor) -> Tensor:
        """Joint angles [count, 7] -> tool poses [count, 7]."""
        coordinates = self.rest.index_copy(1, self.columns, angles)
        (poses,) = call_warp(self._link_poses, (coordinates.flatten(), wp.float32))
        return poses.view(len(angles), -1, 7)[:, self.tool]

    def _link_poses(self, coordinates: wp.array) -> list[wp.array]:
        state = self.model.state(requires_grad=coordinates.requires_grad)
        newton.eval_fk(self.model, coordinates, self.model.joint_qd, state)
        return [state.body_q]


newton_arms = functools.lru_cache(maxsize=8)(NewtonArms)
