"""Carts with poles, stepped by Newton's Featherstone solver and differentiated on a Warp tape."""

import functools
from typing import Any

import newton
import numpy as np
import torch
import warp as wp
from torch import Tensor

from apg_bench.bridge import start_warp
from apg_bench.bridge.tape import call_warp


class NewtonCartpoles:
    """A Newton model of `count` carts on rails along x, each with a uniform rod hinged about y."""

    def __init__(self, task: Any, substeps: int, count: int, device: torch.device) -> None:
        start_warp()
        self.substeps, self.substep = substeps, task.dt / substeps
        inertia = wp.mat33(np.eye(3) * task.pole_mass * task.pole_length**2 / 12)
        free = {"armature": 0.0, "limit_ke": 0.0, "limit_kd": 0.0, "target_ke": 0.0, "target_kd": 0.0}
        robot = newton.ModelBuilder()
        cart = robot.add_link(mass=task.cart_mass, inertia=inertia, com=wp.vec3())
        pole = robot.add_link(mass=task.pole_mass, inertia=inertia, com=wp.vec3(0, 0, task.pole_length / 2))
        rail = robot.add_joint_prismatic(-1, cart, axis=(1, 0, 0), **free)
        hinge = robot.add_joint_revolute(cart, pole, axis=(0, 1, 0), **free)
        robot.add_articulation([rail, hinge])
        scene = newton.ModelBuilder()
        scene.replicate(robot, count)
        self.model = scene.finalize(device=str(device), requires_grad=True)
        self.solver = newton.solvers.SolverFeatherstone(self.model, angular_damping=0.0)

    def step(self, positions: Tensor, velocities: Tensor, forces: Tensor) -> tuple[Tensor, Tensor]:
        """One control step. Each tensor is [count, 2]: the rail, then the hinge."""
        inputs = [(tensor.flatten(), wp.float32) for tensor in (positions, velocities, forces)]
        positions, velocities = call_warp(self._simulate, *inputs)
        return positions.view(-1, 2), velocities.view(-1, 2)

    def _simulate(self, positions: wp.array, velocities: wp.array, forces: wp.array) -> list[wp.array]:
        taped = positions.requires_grad
        state, control = self.model.state(requires_grad=taped), self.model.control(clone_variables=False)
        state.joint_q, state.joint_qd, control.joint_f = positions, velocities, forces
        for _ in range(self.substeps):
            after = self.model.state(requires_grad=taped)
            self.solver.step(state, after, control, None, self.substep)
            state = after
        return [state.joint_q, state.joint_qd]


newton_cartpoles = functools.lru_cache(maxsize=8)(NewtonCartpoles)
