"""Headless drawing in world coordinates."""

import math
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

Point = Sequence[float]
BODY, GOAL, GOAL_AREA, ACCENT, INK, FAINT = "#0072b2", "#009e73", "#bfe7dc", "#d55e00", "#444444", "#c8c8c8"
OVERSAMPLING = 3  # Pillow does not anti-alias shapes.


class Canvas:
    """A square picture with y up. Sizes are world units; line widths are thousandths of the picture."""

    def __init__(self, pixels: int = 320) -> None:
        self.pixels = pixels
        self._image = Image.new("RGB", (pixels * OVERSAMPLING,) * 2, "white")
        self._pen = ImageDraw.Draw(self._image)
        self.look_at((0, 0), 1)

    def look_at(self, centre: Point, half_width: float) -> None:
        self._centre, self._scale = centre, self._image.width / (2 * half_width)

    def line(self, points: Sequence[Point], colour: str = INK, width: float = 6) -> None:
        pixels = max(1, round(width * self._image.width / 1000))
        self._pen.line([self._project(point) for point in points], colour, pixels, joint="curve")

    def disc(self, centre: Point, radius: float, colour: str = BODY) -> None:
        self._pen.circle(self._project(centre), radius * self._scale, colour)

    def polygon(self, points: Sequence[Point], colour: str = BODY) -> None:
        self._pen.polygon([self._project(point) for point in points], colour)

    def box(self, centre: Point, half_width: float, half_height: float, colour: str = BODY) -> None:
        signs = (-1, -1), (1, -1), (1, 1), (-1, 1)
        self.polygon([(centre[0] + x * half_width, centre[1] + y * half_height) for x, y in signs], colour)

    def workspace(self, bound: float, margin: float = 0.08) -> None:
        """Frame the square [-bound, bound]^2."""
        self.look_at((0, 0), bound + margin)
        self.line([(x * bound, y * bound) for x, y in [(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]], FAINT)

    def arrow(self, start: Point, offset: Point, colour: str = ACCENT) -> None:
        tip = (start[0] + offset[0], start[1] + offset[1])
        head = min(0.025 * self._image.width / self._scale, math.hypot(*offset))
        self.line([start, tip], colour, 8)
        barbs = [(-head, head / 2), (head / 3, 0), (-head, -head / 2)]
        self.polygon(placed(barbs, tip, math.atan2(offset[1], offset[0])), colour)

    def fill(self, picture: np.ndarray) -> None:
        """Covers the canvas with a square picture [row, column, 3] of bytes."""
        self._image.paste(Image.fromarray(picture).resize(self._image.size, Image.Resampling.NEAREST))

    def array(self) -> np.ndarray:
        """[pixels, pixels, 3] bytes."""
        return np.array(self._image.reduce(OVERSAMPLING))

    def _project(self, point: Point) -> tuple[float, float]:
        half = self._image.width / 2
        x, y = (point[0] - self._centre[0]) * self._scale, (point[1] - self._centre[1]) * self._scale
        return half + x, half - y


def placed(outline: Sequence[Point], position: Point, angle: float) -> list[Point]:
    """An outline turned by `angle` and moved to `position`."""
    cos, sin = math.cos(angle), math.sin(angle)
    return [(position[0] + cos * x - sin * y, position[1] + sin * x + cos * y) for x, y in outline]
