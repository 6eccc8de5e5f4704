"""The optimiser of `algo=auto`."""

import math

import pytest
import torch
from helpers import seeded

from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.soap import WARM_UP, Soap
from apg_bench.agent.symmetry import Mirror
from apg_bench.config.schema import AdamConfig
from apg_bench.updates.native import NativeUpdates


def test_soap_is_adam_on_vectors():
    network, settings = Network(Architecture(2, 3, 1, False)), {"beta1": 0.9, "beta2": 0.99, "eps": 1e-12}
    soap, bias, generator = Soap(network, AdamConfig(**settings)), torch.zeros(2, requires_grad=True), seeded()
    adam = torch.optim.Adam([bias], betas=(0.9, 0.99), eps=1e-12)
    for step in range(1, 60):
        gradient = torch.randn(len(network.weights), generator=generator)
        gradient /= gradient.norm()
        bias.grad, adam.param_groups[0]["lr"] = gradient[-2:].clone(), 0.01 * min(1, step / WARM_UP)
        soap.step(gradient, 0.01)
        adam.step()
    torch.testing.assert_close(network.weights[-2:], bias, rtol=1e-4, atol=1e-6)


def test_soap_solves_a_regression_whose_inputs_are_too_correlated_for_adam():
    turn = torch.linalg.qr(torch.randn(8, 8, generator=seeded()))[0]
    inputs = torch.randn(256, 8, generator=seeded(1)) * torch.logspace(0, -2, 8) @ turn
    targets, errors = inputs @ torch.randn(8, 4, generator=seeded(2)), []
    for uses_soap in True, False:
        network = Network(Architecture(8, 1, 4, False, hidden=()))
        soap, adam = Soap(network, AdamConfig(beta1=0.9, beta2=0.99, eps=1e-8)), torch.optim.Adam([network.weights])
        for step in range(400):
            adam.zero_grad()
            (error := (network(inputs) - targets).square().mean()).backward()
            adam.param_groups[0]["lr"] = lr = 0.05 * (1 - step / 400)
            soap.step(network.weights.grad, lr) if uses_soap else adam.step()
            if step % 40 == 39:
                soap.renew_bases()
        errors.append(error.item())
    assert errors[0] < errors[1] / 100


@pytest.mark.parametrize("steps", [3, WARM_UP + 3])
@pytest.mark.parametrize("value", [0, math.nan, math.inf])
def test_soap_skips_a_gradient_that_is_zero_or_not_finite(steps, value):
    network, generator = Network(Architecture(2, 3, 1, False)), seeded()
    soap, weights = Soap(network, AdamConfig(beta1=0.9, beta2=0.99, eps=1e-8)), network.weights
    for _ in range(steps):
        soap.step(torch.randn(len(weights), generator=generator), 0.01)
    before = weights.clone(), soap.get_extra_state()
    soap.step(torch.full_like(weights, value), 0.01)
    assert torch.equal(weights, before[0]) and soap.get_extra_state() == before[1]
    soap.step(torch.ones_like(weights), 0.01)
    assert weights.isfinite().all() and not torch.equal(weights, before[0])


@pytest.mark.parametrize(("inputs", "width", "rotates"), [(5, 19, True), (33, 16, True), (5, 19, False)])
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_the_kernel_steps_as_pytorch_does(inputs, width, rotates, is_mirrored):
    """Among the gradients are one that must be clipped, and three that must be skipped."""
    settings, kernels, generator = AdamConfig(beta1=0.9, beta2=0.99, eps=1e-3), NativeUpdates(0.5), seeded()
    plain, native = (Soap(Network(Architecture(inputs, width, 3, True)), settings, rotates) for _ in range(2))
    size = len(plain.weights)
    native.step_sizes.copy_(plain.step_sizes.uniform_(0.5, 2, generator=generator))
    mirror = Mirror(torch.arange(size).flip(0), -torch.ones(size)) if is_mirrored else None
    for index, scale in enumerate([1] * (WARM_UP + 6) + [100, 0, math.nan, math.inf] + [1] * 6):
        gradient = scale * torch.randn(size, generator=generator)
        norms = plain.step(gradient, 0.01, mirror, index), kernels.soap_step(native, gradient, 0.01, mirror, index)
        assert not 0 < scale < math.inf or float(norms[1]) == pytest.approx(float(norms[0]), rel=1e-5)
    assert native.get_extra_state()[0] == WARM_UP + 13
    torch.testing.assert_close(native.weights, plain.weights, rtol=1e-3, atol=1e-5)
    torch.testing.assert_close(dict(native.named_buffers()), dict(plain.named_buffers()), rtol=1e-3, atol=1e-3)
