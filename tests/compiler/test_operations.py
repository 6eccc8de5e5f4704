"""Random programs of the supported operations, compiled and held to PyTorch's values and gradients."""

import itertools

import pytest
import torch
import torch.nn.functional as F
from helpers import CPU, seeded
from hypothesis import given, settings
from hypothesis import strategies as st

from apg_bench.compiler import cuda, nvrtc
from apg_bench.compiler.compiled import apply
from apg_bench.compiler.cpu import CpuProgram
from apg_bench.compiler.cuda import CudaProgram
from apg_bench.compiler.loops import repeat, repeat_until, when
from apg_bench.compiler.program import Function, trace
from apg_bench.compiler.tracer import OneEnvError

with torch.random.fork_rng():
    torch.manual_seed(0)
    FROZEN = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.LayerNorm(6), torch.nn.Tanh(), torch.nn.Linear(6, 4))
    TABLE, MAP, EDGES = torch.randn(50, 4), torch.randn(1, 2, 5, 7), torch.arange(-9, 10) / 4


def matrix(a):
    return a.view(-1, 2, 2)


def positive(a):
    return matrix(a) @ matrix(a).mT + torch.eye(2)


def written(a, b):
    out = torch.zeros(len(a), 4)
    out[:, 1:3] = a[:, :2]
    view = out[:, 2:]
    view += b[:, :2]
    out[:, 0].add_(b[:, 3], alpha=2).clamp_(-1, 1)
    return out


def masked(a, b):
    a = a.clone()
    a[b > 0] = 0.25
    return a


def swapped_in_a_loop(a, b):
    def inner(x, y):
        with torch.no_grad():
            gain = repeat(lambda z: (z + b).cos(), 2, x)
        return y, repeat(lambda z: z + 0.1 * gain * (z * b).sin(), 2, x)

    return sum(repeat(inner, 3, a, b))


def newtons_root(a, b):
    """Each env takes its own number of turns. One differentiated step from the root gives the exact gradient."""
    square = a.square() + b.abs() + 0.1

    def improve(x, turns):
        return (x + square / x) / 2, turns + 1, ((x * x - square).abs() < 0.05).all(1)

    root, turns = repeat_until(improve, 4, square + 1, torch.zeros(len(a)))
    return (root + square / root) / 2 + turns[:, None]


def blocks(a, b):
    def substep(x):
        def rooted(y):
            return when(b[:, 1] > 0, lambda z: repeat(lambda w: (w * b).sin(), 2, z), (y[:, :1] - 1).sqrt() * y)

        return when(x[:, 0] > 1.1, rooted, x) + 0.3 * b

    return repeat(substep, 3, a) + when(a[:, 0] > 99, lambda x: x * b, a)


def slot(x, size):
    return ((x.detach() + 2) / 4.001 * size).long().clamp(0, size - 1)


def scattered(a, b):
    out = a.clone()
    out[torch.arange(len(a)), slot(b[:, 0], 4) - 4] = b[:, 1]
    return (
        out.scatter(1, slot(b[:, 2:3], 4), b[:, :1])
        + a.scatter_add(1, slot(a, 4), b)
        + F.one_hot(slot(a[:, 0], 4), 4) * b
    )


def sampled(a, b):
    points, maps = torch.stack([a, b], -1)[:, None] * 0.617 + 0.0123, MAP.expand(len(a), -1, -1, -1)
    choices = itertools.product(("bilinear", "nearest"), ("zeros", "border", "reflection"), (False, True))
    own = F.grid_sample(a.view(-1, 1, 2, 2), points, align_corners=True)[:, 0, 0]
    volume = F.grid_sample(
        MAP[None].expand(len(a), -1, -1, -1, -1), points[:, None, ..., [0, 1, 0]], align_corners=False
    )
    return own + volume.flatten(1) + sum(F.grid_sample(maps, points, *choice).sum((1, 2)) for choice in choices) / 12


def masked_updates(a, b):
    a, rows = a.clone(), b[:, 0] > 0
    a[b > 0.5] -= 2 * (b[b > 0.5] - 0.4).sqrt()
    a[rows] = a[rows].flip(1) * b[rows].norm(dim=1, keepdim=True)
    (envs,) = torch.where(a[:, 1] < 0)
    a[envs, 2] += b[envs, 3]
    return a


def wrapped_in_place(a, b):
    """No other tensor is empty in the trace that selects nothing."""
    angle = a + b
    angle[angle > 0.5] -= 1
    return angle


def guarded(a, b):
    a, outside = a.clone(), a.abs() > 0.9
    if outside.any():
        a[outside] = 0.9 * a[outside].sign() + b[outside]
    if not (b < 1).all():
        a = torch.where(b < 1, a, a * b)
    if (b[:, 0] < -1).sum() > 0:
        a[b[:, 0] < -1, 1] *= 2
    return a


def asserted(a, b):
    assert a.isfinite().all() and torch.allclose(b, b + 0)
    if torch.isnan(a).any() or (b.abs() > 1e9).any():
        raise ValueError(f"out of range: {b.max().item()}")
    return torch.distributions.Normal(a, b.abs() + 0.5).log_prob(a * b) / 9


class Damped(torch.autograd.Function):
    """It returns its input itself, and a second output; its backward is no derivative, and not linear."""

    @staticmethod
    def forward(ctx, x, factor, y):
        ctx.factor = factor
        ctx.save_for_backward(x, product := x * y)
        return x, product

    @staticmethod
    def backward(ctx, first, second):
        x, product = ctx.saved_tensors
        return (ctx.factor * first + second * product).clamp(-1, 1), None, second * x


def hooked(a, b):
    x = a * b
    before, part = x.sin(), a[:, :2]
    if x.requires_grad:
        x.register_hook(lambda gradient: gradient.clamp(-0.7, 0.7))
        x.register_hook(lambda gradient: gradient * b.detach())
    if part.requires_grad:
        part.register_hook(lambda gradient: gradient / (1 + gradient.norm(dim=1, keepdim=True)))
    return before + x + part.repeat(1, 2) * a


@torch.jit.script
def scripted(a, b):
    assert bool((b < 1e9).all())
    return (a - 1).relu().square() * b + b.tanh()


def force_of_an_energy(a, b):
    with torch.enable_grad():
        x = a + torch.zeros_like(a, requires_grad=True)
        energy = (FROZEN[0](x).tanh().sum(1) + (x[:, :2] * b[:, 2:]).cos().sum(1) + F.softplus(x[:, 3])).sum()
        return torch.autograd.grad(energy, x, create_graph=True)[0]


# Each maps two [n, 4] tensors to one.
OPERATIONS = {
    "arithmetic": lambda a, b: (a - 2 * b) * (1.5 - a) / (b.square() + 1) + torch.addcmul(a, a, b, value=0.3),
    "powers": lambda a, b: a**3 + (b.abs() + 0.5) ** 1.7 + (a.square() + 1).rsqrt() + 2**b + (a.abs() + 1) ** b + b**0,
    "root": lambda a, b: a.abs().sqrt() + (b.abs() + 1).reciprocal(),
    "exponentials": lambda a, b: (
        a.exp() + b.expm1() + a.square().log1p() + (b.abs() + 0.1).log10() + torch.logaddexp(a, b)
    ),
    "angles": lambda a, b: (
        (3 * a).sin() + (40 * b).cos() / 40 + (a / 3).tan() + b.atan() + (a / 3).asin() + (b / 3).acos()
    ),
    "atan2": lambda a, b: torch.atan2(a, b.abs()) + torch.hypot(a, b + 5),
    "hyperbolic": lambda a, b: a.tanh() + b.sinh() + a.cosh() + b.asinh() + (a / 3).atanh() + b.erf(),
    "rounding": lambda a, b: a.floor() + b.ceil() + a.round() + b.trunc() + a.sign() + b.frac() + a.long(),
    "remainders": lambda a, b: a % 0.75 + b.fmod(0.75) + a.detach() // 0.75,
    "abs": lambda a, b: a.abs() * b + torch.copysign(a + 3, b + 0.1),
    "clamp": lambda a, b: a.clamp(-1, 0.5) + b.clamp_min(0) + b.clamp_max(1) + a.clamp(b - 1, b + 1),
    "extremes": lambda a, b: torch.maximum(a, b) + 2 * torch.min(a, -b),
    "where": lambda a, b: (
        torch.where((a > b) & ~(a == 1) | (b <= -1) ^ (a != 0), a * b, 0.5) + (a >= 0) * b + masked(a, b)
    ),
    "relus": lambda a, b: F.relu(a) + F.leaky_relu(b, 0.2) + F.relu6(3 * a) + F.hardtanh(b) + F.threshold(a, 0.5, 2),
    "elus": lambda a, b: F.elu(a) + F.selu(b) + F.celu(a, 0.7) + F.gelu(b) + F.gelu(a, approximate="tanh"),
    "sigmoids": lambda a, b: (
        (60 * a).sigmoid() + F.silu(b) + F.softplus(a, 20) + F.mish(b) + F.logsigmoid(a) + F.softsign(b)
    ),
    "shrinks": lambda a, b: F.hardswish(a) + F.hardsigmoid(b) + F.softshrink(a) + F.hardshrink(b) + F.tanhshrink(a),
    "softmax": lambda a, b: a.softmax(-1) + b.log_softmax(1) + a.logsumexp(-1, keepdim=True) + F.glu(a.repeat(1, 2)),
    "sums": lambda a, b: (
        a.cumsum(1) + b.mean(-1, keepdim=True) + a.prod(1, True) + b.var(1, keepdim=True) + b.cumprod(1)
    ),
    "std": lambda a, b: a.std(1, keepdim=True) + b,
    "norms": lambda a, b: sum(a.norm(order, 1, True) for order in (1, 2, 3, torch.inf)) + F.normalize(b + 3, dim=-1),
    "best": lambda a, b: a.amax(1, True) + b.min(1, True).values + a.argmax(1, True) + (b > 0).any(1, True) * b,
    "all": lambda a, b: a * (b > -1).all(1, True) + (a > 0).sum(1, True),
    "views": lambda a, b: matrix(a).transpose(1, 2).flatten(1) + b.flip(1) + a.roll(1, 1) + b[:, None, 2].expand(-1, 4),
    "indices": lambda a, b: a[:, [3, 0, 0, 1]] + b.gather(1, torch.tensor([[1, 1, 2, 0]]).expand(len(b), -1)),
    "joins": lambda a, b: (
        torch.stack([*a.unbind(1)[:2], *b.T[2:]], 1) + torch.cat([F.pad(a[:, :1], (1, 0), value=2.0), b[:, :2]], 1)
    ),
    "scatters": lambda a, b: (
        a.index_add(1, torch.tensor([0, 0, 2, 3]), b) + torch.diag_embed(b[:, :2]).triu().flatten(1)
    ),
    "writes": written,
    "products": lambda a, b: (matrix(a) @ matrix(b) + torch.einsum("nij,nkj->nik", matrix(b), matrix(a))).flatten(1),
    "cross": lambda a, b: F.pad(torch.linalg.cross(a[:, :3], b[:, 1:]), (0, 1)),
    "solve": lambda a, b: torch.linalg.solve(matrix(a) + 5 * torch.eye(2).flip(0), b[:, :2]).repeat(1, 2),
    "inverse": lambda a, b: torch.linalg.inv(positive(a)).flatten(1) + torch.linalg.det(positive(b))[:, None] / 9,
    "cholesky": lambda a, b: torch.cholesky_solve(matrix(b), torch.linalg.cholesky(positive(a))).flatten(1),
    "module": lambda a, b: FROZEN(a) + b,
    "detach": lambda a, b: a * b.detach() + a.data * b + (a.detach() * 2).square(),
    "decomposed": lambda a, b: F.huber_loss(a, b, reduction="none") + F.mse_loss(a, b.detach(), reduction="none"),
    "loops": swapped_in_a_loop,
    "until": newtons_root,
    "when": blocks,
    "tables": lambda a, b: (
        TABLE[slot(a[:, 0], 50)] * b
        + TABLE.T[slot(b, 4), slot(a, 50) - 50]
        + F.embedding(slot(b[:, 1], 50), TABLE) * TABLE[10:].index_select(0, slot(a[:, 1], 40))
        + TABLE.take(slot(a, 200))
    ),
    "own tables": lambda a, b: a.gather(1, slot(b, 4)) + matrix(b)[torch.arange(len(a)), slot(a[:, 0], 2)].repeat(1, 2),
    "scattered": scattered,
    "searches": lambda a, b: (
        (torch.searchsorted(EDGES, a) + torch.bucketize(b, EDGES, right=True)) / 9
        + torch.searchsorted(b.abs().cumsum(1), a, side="right") * a
    ),
    "grid_sample": sampled,
    "masked updates": masked_updates,
    "wrapped in place": wrapped_in_place,
    "guarded": guarded,
    "asserted": asserted,
    "function": lambda a, b: repeat(lambda x: sum(Damped.apply(x, 0.9, b)).sin(), 2, a) + a,
    "hooks": hooked,
    "script": scripted,
    "inner gradient": force_of_an_energy,
    "sort": lambda a, b: (
        a.sort(1).values * a.argsort(dim=1, descending=True, stable=True)
        + (b + torch.arange(4) / 99).topk(2, largest=False).values.repeat(1, 2)
        + (a + torch.arange(4) / 99).median(1, True).values
    ),
    "cdist": lambda a, b: (torch.cdist(matrix(a), matrix(b)) + torch.cdist(matrix(a), TABLE[:2, :2], p=1)).flatten(1),
    "convolutions": lambda a, b: (
        F.conv1d(F.pad(matrix(a), (2, 2), "circular"), TABLE[:2, None, :3], TABLE[3, :2], dilation=2, groups=2).flatten(
            1
        )
        + F.conv2d(
            F.pad(b.view(-1, 1, 2, 2), (1, 0, 0, 1), "replicate"), MAP[:, :1, :3, :3], stride=2, padding=1
        ).flatten(1)
    ),
    "batch norm": lambda a, b: F.batch_norm(a, TABLE[0], TABLE[1].abs() + 0.5, TABLE[2], TABLE[3]) * b,
}
# Half of the rows lie on a coarse grid, so zeros, ties and the edges of clamps all occur.
INPUTS = [
    torch.cat(
        [
            4 * torch.rand(24, 4, generator=seeded(seed)) - 2,
            torch.randint(-2, 3, (24, 4), generator=seeded(seed)) / 2,
            torch.zeros(1, 4),
        ]
    )
    for seed in (1, 2)
]


def values_and_gradients(call):
    leaves = [tensor.clone().requires_grad_() for tensor in INPUTS]
    (values,) = call(*leaves)
    weights = torch.rand(values.shape, generator=seeded()) + 0.5
    return values.detach(), torch.cat(torch.autograd.grad((values * weights).sum(), leaves, materialize_grads=True), 1)


def assert_compiles(function, runner=lambda program: CpuProgram(program, None), stray_share=0.0):
    def call(a, b):
        return [function(a, b)]

    try:
        compiled = runner(trace(Function(call, (4, 4), (2, 1)), [tensor[:1] for tensor in INPUTS]))
    except OneEnvError:
        compiled = runner(trace(Function(call, (4, 4), (2, 1)), [tensor[:2] for tensor in INPUTS]))
    for ours, theirs in zip(
        values_and_gradients(lambda *both: apply(compiled, *both)), values_and_gradients(call), strict=True
    ):
        wrong = theirs.isfinite() & ~torch.isclose(ours, theirs, rtol=2e-4, atol=2e-4)
        assert wrong.any(1).float().mean() <= stray_share, (ours[wrong], theirs[wrong], wrong.nonzero())


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_matches_pytorch_also_at_kinks(name):
    assert_compiles(OPERATIONS[name])


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.sampled_from(list(OPERATIONS)), st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=5)
)
def test_random_programs_match_pytorch(steps):
    def program(*inputs):
        values = list(inputs)
        for name, first, second in steps:
            values.append(1.9 * OPERATIONS[name](values[first % len(values)], values[second % len(values)]).sin())
        return sum(values[2:])

    # Rounding may put a computed value on either side of a kink.
    assert_compiles(program, stray_share=0.05)


@pytest.mark.parametrize("third", range(3))
def test_the_kernels_for_cuda_match_pytorch_on_this_cpu_and_compile_with_nvrtc(third):
    operations, runners = list(OPERATIONS.values())[third::3], []

    def runner(program):
        runners.append(CudaProgram(program, CPU))
        runners[0].keeps_tape = bool(third)
        return runners[0]

    assert_compiles(lambda a, b: torch.cat([operation(a, b) for operation in operations], 1), runner)
    for direction in "forward", "backward":
        assert nvrtc.compile_for(90, cuda.source_of(runners[0].program, direction)).registers


def test_a_program_of_many_parts_keeps_its_values_between_them():
    def long(a, b):
        kept = [(a * (1 + index / 50) + b).sin() for index in range(60)]
        return repeat(lambda x: sum((x * each).tanh() for each in kept) / 30, 3, a) + kept[0]

    assert_compiles(long)


def test_elementary_functions_hold_over_their_whole_range():
    x = torch.cat([torch.linspace(-80, 80, 3999), torch.tensor([0, 1e-20, 1e4, torch.inf, torch.nan])])[:, None]
    functions = torch.exp, torch.log, torch.sin, torch.cos, torch.tanh
    function = Function(lambda x: [each(x) for each in functions], (1,), (0, 0))
    for ours, each in zip(apply(CpuProgram(trace(function, [x[:1]]), None), x), functions, strict=True):
        torch.testing.assert_close(ours, each(x), rtol=1e-6, atol=3e-7, equal_nan=True)
