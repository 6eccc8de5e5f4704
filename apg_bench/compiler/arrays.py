"""PyTorch's reductions and linear algebra on NumPy arrays of nodes, by their ATen names."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from apg_bench.compiler.elementwise import maximum, raised, truth
from apg_bench.compiler.graph import Node, UntraceableError, equal, exp, log, sqrt, stop, via, where

Array = np.ndarray
Nodes = Sequence[Node]
Dimensions = int | Sequence[int] | None
MAX_MATRIX = 32
choose = np.frompyfunc(where, 3, 1)


def array(nodes: Any) -> Array:
    return np.asarray(nodes, dtype=object)


def total(nodes: Nodes) -> Node:
    return functools.reduce(operator.add, nodes)


def reduction(combine: Callable[[Nodes], Node]) -> Callable[..., Array]:
    """The result is flat: the tracer gives it the shape of PyTorch's."""

    def reduce(x: Array, dim: Dimensions = None, *_: Any, **__: Any) -> Array:
        axes = [dim] if isinstance(dim, int) else list(dim or range(x.ndim))
        moved = np.moveaxis(x, axes, range(-len(axes), 0)) if x.ndim else x
        return array([combine(list(row)) for row in moved.reshape(math.prod(moved.shape[: -len(axes)]), -1)])

    return reduce


def along(transform: Callable[[Nodes], Any]) -> Callable[..., Array]:
    return lambda x, dim, *_, **__: np.apply_along_axis(lambda row: array(transform(list(row))), dim, np.atleast_1d(x))


def _first_best(nodes: Nodes, sign: int) -> tuple[Node, Node]:
    """The first largest of sign * nodes, and its index."""
    best, index = nodes[0], nodes[0].graph.literal(0)
    for position, node in enumerate(nodes[1:], 1):
        better = sign * node > sign * best
        best, index = where(better, node, best), where(better, position, index)
    return best, index


def _shared_best(nodes: Nodes, sign: int = 1) -> Node:
    """The largest of sign * nodes. Nodes that tie share the gradient."""
    best = sign * stop(functools.reduce(maximum, [sign * node for node in nodes]))
    ties = [equal(node, best) for node in nodes]
    return via(best, total([tie * node for tie, node in zip(ties, nodes, strict=True)]) / total(ties))


def _extreme(sign: int) -> Callable[..., Any]:
    def rule(x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return reduction(lambda nodes: _shared_best(nodes, sign))(x)
        return tuple(reduction(lambda nodes, part=part: _first_best(nodes, sign)[part])(x, dim) for part in (0, 1))  # type: ignore[misc]

    return rule


def _root(square: Node) -> Node:
    """A square root whose gradient at zero is zero."""
    root = sqrt(stop(square))
    return via(root, square * where(equal(square, 0), 0, 0.5 / root))


def norm_of(x: Array, ord: float = 2, dim: Dimensions = None, *_: Any, **__: Any) -> Array:
    def norm(nodes: Nodes) -> Node:
        if ord == 2:
            return _root(total([node * node for node in nodes]))
        if math.isinf(ord):
            return _shared_best([abs(node) for node in nodes], 1 if ord > 0 else -1)
        if ord == 0:
            return total([truth(node) for node in nodes])
        literal = nodes[0].graph.literal
        powers = total([raised(abs(node), literal(ord)) for node in nodes])
        return where(equal(powers, 0), 0, raised(where(equal(powers, 0), 1, powers), literal(1 / ord)))

    return reduction(norm)(x, dim)


def _spread(nodes: Nodes, correction: float) -> Node:
    mean = total(nodes) / len(nodes)
    return total([(node - mean) * (node - mean) for node in nodes]) / (len(nodes) - correction)


def _variance(x: Array, dim: Dimensions = None, correction: float | None = None, keepdim: bool = False) -> Array:
    return reduction(lambda nodes: _spread(nodes, 1 if correction is None else correction))(x, dim)


def _log_sum_exp(nodes: Nodes) -> Node:
    top = stop(functools.reduce(maximum, nodes))
    return top + log(total([exp(node - top) for node in nodes]))


def _log_softmax(nodes: Nodes) -> list[Node]:
    normaliser = _log_sum_exp(nodes)
    return [node - normaliser for node in nodes]


def _layer_norm(x: Array, shape: Sequence[int], weight: Array | None, bias: Array | None, eps: float) -> Array:
    rows = x.reshape(-1, math.prod(shape))
    unit = array([(row - array(total(row) / len(row))) / array(sqrt(_spread(row, 0) + eps)) for row in rows])
    return unit.reshape(x.shape) * (1 if weight is None else weight) + (0 if bias is None else bias)


def _cross(a: Array, b: Array, dim: int = -1) -> Array:
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a.take(ahead, dim) * b.take(behind, dim) - a.take(behind, dim) * b.take(ahead, dim)


def _eliminated(matrix: Array, right: Array) -> tuple[Array, Node]:
    """Gaussian elimination of [matrix | right], and the determinant. Each env swaps its own rows to pivot."""
    rows, determinant = np.concatenate([matrix, right], 1), matrix[0, 0].graph.literal(1)
    for k in range(size := _size(matrix)):
        for i in range(k + 1, size):
            swap = array(abs(rows[i, k]) > abs(rows[k, k]))
            rows[k, k:], rows[i, k:] = choose(swap, rows[i, k:], rows[k, k:]), choose(swap, rows[k, k:], rows[i, k:])
            determinant = where(swap.item(), -determinant, determinant)
        determinant = determinant * rows[k, k]
        rows[k + 1 :, k:] -= np.outer(rows[k + 1 :, k] * array(1 / rows[k, k]), rows[k, k:])
    return rows, determinant


def _substituted(triangle: Array, right: Array, upper: bool, unit: bool = False) -> Array:
    solution = right.copy()
    order = list(range(_size(triangle)))[:: -1 if upper else 1]
    for done, i in enumerate(order):
        for j in order[:done]:
            solution[i] = solution[i] - solution[j] * array(triangle[i, j])
        solution[i] = solution[i] * array(1 if unit else 1 / triangle[i, i])
    return solution


def _solved(matrix: Array, right: Array) -> Array:
    rows = _eliminated(matrix, right)[0]
    return _substituted(rows[:, : len(matrix)], rows[:, len(matrix) :], upper=True)


def _determinant(m: Array) -> Node:
    if len(m) > 4:
        return _eliminated(m, m[:, :0])[1]
    if len(m) == 1:  # By minors, which also differentiate a singular matrix.
        return m[0, 0]
    return total([(-1) ** i * m[0, i] * _determinant(np.delete(m[1:], i, 1)) for i in range(len(m))])


def _cholesky(matrix: Array) -> Array:
    """It reads the lower triangle, and PyTorch spreads the gradient over both."""
    factor = np.full(matrix.shape, matrix[0, 0].graph.literal(0))
    for i, j in zip(*np.tril_indices(_size(matrix)), strict=True):
        entry = matrix[i, j] if i == j else via(matrix[i, j], 0.5 * (matrix[i, j] + matrix[j, i]))
        rest = entry - sum(factor[i, :j] * factor[j, :j])
        factor[i, j] = sqrt(rest) if i == j else rest / factor[j, j]
    return factor


def _size(matrix: Array) -> int:
    if len(matrix) > MAX_MATRIX:
        raise UntraceableError(f"solves with a matrix of more than {MAX_MATRIX} rows")
    return len(matrix)


def _batched(function: Callable[..., Any], *matrices: Array) -> Array:
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    spread = [np.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in matrices]
    results = array([function(*(matrix[index] for matrix in spread)) for index in np.ndindex(batch)])
    return results.reshape(batch + results.shape[1:])


def _solve(matrix: Array, right: Array, left: bool = True, **_: Any) -> Array:
    if not left:
        return _batched(_solved, matrix.mT, right.mT).mT
    return _batched(_solved, matrix, right[..., None] if right.ndim == 1 or right.shape == matrix.shape[:-1] else right)


def _solve_triangular(
    matrix: Array, right: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        return _solve_triangular(matrix.mT, right.mT, not upper, True, unitriangular).mT
    return _batched(lambda a, b: _substituted(a, b, upper, unitriangular), matrix, right)


def _cholesky_solve(right: Array, factor: Array, upper: bool = False) -> Array:
    lower = factor.mT if upper else factor
    return _solve_triangular(lower.mT, _solve_triangular(lower, right, upper=False), upper=True)


def _inverse(matrix: Array) -> Array:
    return _solved(matrix, np.frompyfunc(matrix[0, 0].graph.literal, 1, 1)(np.eye(len(matrix))))


def _add_product(x: Array, a: Array, b: Array, beta: float = 1, alpha: float = 1) -> Array:
    return beta * x + alpha * (a @ b)


# A rule may give only the first of an operation's outputs.
ARRAYS: dict[str, Callable[..., Any]] = {
    "sum": reduction(total),
    "mean": reduction(lambda nodes: total(nodes) / len(nodes)),
    "prod": reduction(lambda nodes: functools.reduce(operator.mul, nodes)),
    "any": reduction(lambda nodes: total([truth(node) for node in nodes]) > 0),
    "all": reduction(lambda nodes: total([truth(node) for node in nodes]) >= len(nodes)),
    "amax": reduction(_shared_best),
    "amin": reduction(lambda nodes: _shared_best(nodes, -1)),
    "max": _extreme(1),
    "min": _extreme(-1),
    "argmax": reduction(lambda nodes: _first_best(nodes, 1)[1]),
    "argmin": reduction(lambda nodes: _first_best(nodes, -1)[1]),
    "var": _variance,
    "std": lambda *args, **kwargs: np.frompyfunc(_root, 1, 1)(_variance(*args, **kwargs)),
    "linalg_vector_norm": norm_of,
    "norm": norm_of,
    "logsumexp": reduction(_log_sum_exp),
    "cumsum": along(lambda nodes: np.cumsum(array(nodes))),
    "cumprod": along(lambda nodes: np.cumprod(array(nodes))),
    "_log_softmax": along(_log_softmax),
    "_softmax": along(lambda nodes: [exp(node) for node in _log_softmax(nodes)]),
    "native_layer_norm": _layer_norm,
    "trace": np.trace,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), operator.matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_product),
    "linalg_cross": _cross,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda matrix, **_: _batched(_inverse, matrix),
    "linalg_cholesky_ex": lambda matrix, upper=False, **_: (
        _batched(_cholesky, matrix.mT).mT if upper else _batched(_cholesky, matrix)
    ),
    "cholesky_solve": _cholesky_solve,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_det": lambda matrix: _batched(_determinant, matrix),
}
