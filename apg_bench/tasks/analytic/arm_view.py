"""An arm in perspective, over a floor grid, with its tool and target frames."""

import torch
from torch import Tensor

from apg_bench.tasks.analytic.poses import rotate
from apg_bench.tasks.canvas import ACCENT, BODY, FAINT, GOAL, GOAL_AREA, INK, Canvas

CAMERA = 1.9, -1.9, 1.3  # Its position in the world.
FOCUS = 0.22, 0.0, 0.4  # The point that it looks at.
AXIS_COLOURS = ACCENT, GOAL, BODY


def draw_arm(canvas: Canvas, links: Tensor, target: Tensor) -> None:
    """Link poses [links, 7], the last the tool's, and the target pose [7]."""
    canvas.look_at((0, 0), 0.25)
    for tick in torch.linspace(0, 1, 7).tolist():
        x, y = 1.2 * tick - 0.4, 1.2 * tick - 0.6
        canvas.line(_project(torch.tensor([[x, -0.6, 0], [x, 0.6, 0]])), FAINT, 3)
        canvas.line(_project(torch.tensor([[-0.4, y, 0], [0.8, y, 0]])), FAINT, 3)
    floor = torch.tensor([1, 1, 0])
    points = torch.cat([torch.zeros(1, 3), links[:, :3]])
    canvas.line(_project(points * floor), "#e4e4e4", 22)  # The shadow gives depth.
    canvas.line(_project(torch.stack([target[:3], target[:3] * floor])), GOAL_AREA, 5)
    canvas.disc(_project(target[None, :3])[0], 0.013, GOAL_AREA)
    _draw_frame(canvas, target, 0.16, 5)
    outline = _project(points)
    canvas.line(outline[-2:], INK, 12)
    canvas.line(outline[:-1], INK, 34)
    canvas.line(outline[:-1], "#eeeeee", 24)
    for joint in outline[:-1]:
        canvas.disc(joint, 0.009, INK)
    _draw_frame(canvas, links[-1], 0.1, 11)


def _draw_frame(canvas: Canvas, pose: Tensor, size: float, width: float) -> None:
    tips = pose[:3] + rotate(pose[3:].expand(3, 4), size * torch.eye(3))
    for tip, colour in zip(tips, AXIS_COLOURS, strict=True):
        canvas.line(_project(torch.stack([pose[:3], tip])), colour, width)


def _project(points: Tensor) -> list[list[float]]:
    """World points [n, 3] on the image plane of a pinhole camera."""
    camera = torch.tensor(CAMERA)
    ahead = torch.nn.functional.normalize(torch.tensor(FOCUS) - camera, dim=0)
    right = torch.nn.functional.normalize(torch.linalg.cross(ahead, torch.tensor([0.0, 0, 1])), dim=0)
    seen = (points - camera) @ torch.stack([right, torch.linalg.cross(right, ahead), ahead], -1)
    return (seen[:, :2] / seen[:, 2:]).tolist()
