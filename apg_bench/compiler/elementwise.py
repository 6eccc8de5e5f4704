"""PyTorch's element-wise operations on single nodes, by their ATen names, with PyTorch's gradients at kinks."""

import math
import operator
from collections.abc import Callable

from apg_bench.compiler.graph import (
    Node,
    Operand,
    atan2,
    cos,
    equal,
    exp,
    floor,
    log,
    power,
    primitive,
    sin,
    sqrt,
    stop,
    tanh,
    via,
    where,
)

maximum, minimum, erf = map(primitive, ("max", "min", "erf"))


def truth(x: Node) -> Node:
    return x if x.op in ("lt", "le", "eq") else 1 - equal(x, 0)


def trunc(x: Node) -> Node:
    return where(x < 0, -floor(-x), floor(x))


def sign(x: Node) -> Node:
    return (x > 0) - (x < 0)


def clamp(x: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    """At an edge the gradient passes to `x`."""
    x = x if min is None else where(x < min, min, x)
    return x if max is None else where(x > max, max, x)


def hardtanh(x: Node, min_val: Operand = -1, max_val: Operand = 1) -> Node:
    """At an edge there is no gradient."""
    return where(x <= min_val, min_val, where(x >= max_val, max_val, x))


def raised(x: Node, exponent: Node) -> Node:
    """Small whole and half powers become products, which are faster and defined for more bases."""
    value = exponent.value if exponent.op == "constant" else math.inf
    if value == 0:
        return x.graph.literal(1)
    if abs(value) <= 16 and value == int(value):
        product = math.prod([x] * abs(int(value)))
        return product if value > 0 else 1 / product  # type: ignore[return-value]
    return sqrt(x) if value == 0.5 else 1 / sqrt(x) if value == -0.5 else power(x, exponent)


def divide(a: Node, b: Node, rounding_mode: str | None = None) -> Node:
    return {"floor": floor, "trunc": trunc}[rounding_mode](a / b) if rounding_mode else a / b


def log1p(x: Node) -> Node:
    """The quotient undoes the rounding of 1 + x."""
    rounded = 1 + x
    value = where(equal(rounded, 1), x, where(abs(x) < 1, log(rounded) * x / (rounded - 1), log(rounded)))
    return via(value, log(rounded))


def expm1(x: Node) -> Node:
    return via(where(abs(x) < 1, tanh(0.5 * x) * (exp(x) + 1), exp(x) - 1), exp(x))


def sigmoid(x: Node) -> Node:
    value = stop(1 / (1 + exp(-x)))
    return via(value, value * (1 - value) * x)


def softplus(x: Node, beta: Operand = 1, threshold: Operand = 20) -> Node:
    return where(x * beta > threshold, x, log1p(exp(clamp(x * beta, None, threshold))) / beta)


def elu(x: Node, alpha: Operand = 1, scale: Operand = 1, input_scale: Operand = 1) -> Node:
    return scale * where(x > 0, x, alpha * expm1(clamp(x * input_scale, None, 0)))


def gelu(x: Node, approximate: str = "none") -> Node:
    if approximate == "none":
        inner = erf(x / math.sqrt(2))
    else:
        inner = tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x))
    return 0.5 * x * (1 + inner)


def nan_to_num(x: Node, nan: Operand | None = None, posinf: Node | None = None, neginf: Node | None = None) -> Node:
    largest = 3.4028234663852886e38
    bounded = where(x > largest, posinf or largest, where(x < -largest, neginf or -largest, x))
    return where(equal(x, x), bounded, nan or 0)


ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: getattr(operator, name) for name in ("mul", "neg", "abs", "lt", "le", "gt", "ge")},
    **{name: primitive(name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "erf", "floor", "atan2")},
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "div": divide,
    "floor_divide": lambda a, b: floor(a / b),
    "remainder": lambda a, b: a - b * floor(a / b),
    "fmod": lambda a, b: a - b * trunc(a / b),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / sqrt(x),
    "pow": raised,
    "addcmul": lambda x, a, b, value=1: x + value * a * b,
    "addcdiv": lambda x, a, b, value=1: x + value * a / b,
    "lerp": lambda start, end, weight: start + weight * (end - start),
    "hypot": lambda a, b: sqrt(a * a + b * b),
    "deg2rad": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    # Rounding and signs
    "ceil": lambda x: -floor(-x),
    "round": lambda x, decimals=None: (
        primitive("round")(x * (unit := 10 ** (decimals.value if decimals else 0))) / unit
    ),
    "trunc": trunc,
    "frac": lambda x: x - trunc(x),
    "sign": sign,
    "sgn": sign,
    "copysign": lambda a, b: where(b < 0, -abs(a), abs(a)),
    # Exponentials and angles
    "exp2": lambda x: exp(x * math.log(2)),
    "expm1": expm1,
    "log1p": log1p,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": lambda a, b: (top := stop(maximum(a, b))) + log(exp(a - top) + exp(b - top)),
    "tan": lambda x: sin(x) / cos(x),
    "asin": lambda x: atan2(x, sqrt((1 - x) * (1 + x))),
    "acos": lambda x: atan2(sqrt((1 - x) * (1 + x)), x),
    "atan": lambda x: atan2(x, 1),
    "sinh": lambda x: 0.5 * (expm1(x) - expm1(-x)),
    "cosh": lambda x: 0.5 * (exp(x) + exp(-x)),
    "asinh": lambda x: via(sign(x) * log1p(abs(x) + x * x / (1 + sqrt(1 + x * x))), x / stop(sqrt(1 + x * x))),
    "acosh": lambda x: log(x + sqrt(x * x - 1)),
    "atanh": lambda x: 0.5 * (log1p(x) - log1p(-x)),
    # Truth values and choices
    "eq": equal,
    "ne": lambda a, b: 1 - equal(a, b),
    "isnan": lambda x: 1 - equal(x, x),
    "isinf": lambda x: equal(abs(x), math.inf),
    "logical_not": lambda x: equal(x, 0),
    "logical_and": lambda a, b: truth(a) * truth(b),
    "logical_or": lambda a, b: maximum(truth(a), truth(b)),
    "logical_xor": lambda a, b: 1 - equal(truth(a), truth(b)),
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "conj_physical": lambda x: x,
    "fill": lambda x, value: value,
    "zero": lambda x: x.graph.literal(0),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": clamp,
    "clamp_min": clamp,
    "clamp_max": lambda x, max: clamp(x, None, max),
    "nan_to_num": nan_to_num,
    # Activations
    "relu": lambda x: where(x <= 0, 0, x),
    "threshold": lambda x, threshold, value: where(x <= threshold, value, x),
    "leaky_relu": lambda x, negative_slope=0.01: where(x > 0, x, negative_slope * x),
    "_prelu_kernel": lambda x, weight: where(x > 0, x, weight * x),
    "hardtanh": hardtanh,
    "hardsigmoid": lambda x: hardtanh(x + 3, 0, 6) / 6,
    "hardswish": lambda x: x * hardtanh(x + 3, 0, 6) / 6,
    "hardshrink": lambda x, lambd=0.5: where(abs(x) <= lambd, 0, x),
    "softshrink": lambda x, lambd=0.5: where(abs(x) <= lambd, 0, x - sign(x) * lambd),
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "softplus": softplus,
    "mish": lambda x: x * tanh(softplus(x)),
    "log_sigmoid_forward": lambda x: -softplus(-x),
    "elu": elu,
    "celu": lambda x, alpha=1: elu(x, alpha, 1, 1 / alpha),
    "gelu": gelu,
}
