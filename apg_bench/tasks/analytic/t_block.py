"""The T: a 12 x 3 cm bar on a 3 x 9 cm stem, in metres about its centre of mass."""

from collections.abc import Sequence

from apg_bench.tasks.canvas import Canvas, placed

BAR_HALF = 0.06, 0.015  # Half its width and half its height.
STEM_HALF = 0.015, 0.045
# The heights of their centres. These are 6 cm apart, and the areas are as 4 to 3.
BAR_Y = 0.06 * 3 / 7
STEM_Y = -0.06 * 4 / 7


def draw_block(canvas: Canvas, pose: Sequence[float], colour: str) -> None:
    """Draw the T at (x, y, angle)."""
    for (width, height), y in (BAR_HALF, BAR_Y), (STEM_HALF, STEM_Y):
        corners = [(-width, y - height), (width, y - height), (width, y + height), (-width, y + height)]
        canvas.polygon(placed(corners, pose[:2], pose[2]), colour)
