"""`call_warp` gives the right gradient or raises, however a program treats its arrays."""

import pytest
import torch
import warp as wp

from apg_bench import UserError
from apg_bench.bridge.tape import call_warp


@wp.kernel
def _square(x: wp.array[float], y: wp.array[float]):
    y[wp.tid()] = x[wp.tid()] * x[wp.tid()]


def squared(x, into=None):
    y = wp.empty_like(x) if into is None else into
    wp.launch(_square, len(x), [x], [y])
    return y


@pytest.fixture
def x():
    return torch.tensor([1.0, 2, 3], requires_grad=True)


def test_one_array_returned_twice(x):
    first, second = call_warp(lambda values: [squared(values)] * 2, (x, wp.float32))
    assert torch.autograd.grad((first + 2 * second).sum(), x)[0].tolist() == [6, 12, 18]


def test_a_second_derivative_is_refused(x):
    (square,) = call_warp(lambda values: [squared(values)], (x, wp.float32))
    (slope,) = torch.autograd.grad(square.sum(), x, create_graph=True)
    with pytest.raises(UserError, match="second derivatives"):
        torch.autograd.grad((x + slope).sum(), x)


def test_an_input_passed_through_and_an_output_that_feeds_another(x):
    outputs = call_warp(lambda values: [values, square := squared(values), squared(square)], (x, wp.float32))
    for _ in range(2):
        assert torch.autograd.grad(sum(outputs).sum(), x, retain_graph=True)[0].tolist() == [7, 37, 115]


def test_a_buffer_that_a_later_call_overwrites(x):
    buffer = wp.zeros(3, dtype=float, requires_grad=True)
    first, _ = (
        call_warp(lambda values: [squared(squared(values, buffer))], (each, wp.float32))[0] for each in (x, 2 * x)
    )
    assert torch.autograd.grad(first.sum(), x)[0].tolist() == [4, 32, 108]


def test_an_output_that_can_carry_no_gradient(x):
    with pytest.raises((UserError, RuntimeError), match="requires_grad"):
        call_warp(lambda values: [squared(values, wp.zeros(3, dtype=float))], (x, wp.float32))[0].sum().backward()
