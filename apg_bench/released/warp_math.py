"""Warp twins of the helpers in `base.py`."""

import warp as wp


@wp.func
def wrap(angle: float) -> float:
    return angle - wp.tau * wp.floor(angle / wp.tau + 0.5)


@wp.func
def bell(distance: float, width: float) -> float:
    exponent = -distance * distance / (2.0 * width * width)
    if exponent < -40.0:  # Far below any rounding, and on the way to subnormal floats, which are slow.
        return 0.0
    return wp.exp(exponent)


@wp.func
def confine(position: wp.vec2, bound: float) -> wp.vec2:
    return wp.vec2(wp.clamp(position[0], -bound, bound), wp.clamp(position[1], -bound, bound))
