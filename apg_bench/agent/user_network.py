"""A user's `nn.Module` as the actor: `network._target_`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from apg_bench.agent.network import Architecture, Network
from apg_bench.errors import UserError

PROBE_ROWS = 5


class UserNetwork(Network):
    """The module's trainable parameters are moved into the flat `weights`, where optimisers and checkpoints see them.

    The module is made as `kind(inputs, outputs, **kwargs)`, and maps [n, inputs] to [n, outputs], row by row.
    """

    def __init__(self, architecture: Architecture, kind: Any, kwargs: Mapping[str, Any], seed: int) -> None:
        nn.Module.__init__(self)
        self.architecture, self.is_frozen = architecture, False
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self.module = _checked_module(kind, architecture, kwargs)
        trainable = [parameter for parameter in self.module.parameters() if parameter.requires_grad]
        numbers = {id(parameter): number for number, parameter in enumerate(trainable)}
        self._shapes = [parameter.shape for parameter in trainable]
        self._sizes = [*(parameter.numel() for parameter in trainable), architecture.outputs]
        self._places = [
            (owner, name, numbers[id(parameter)])
            for owner in self.module.modules()
            for name, parameter in owner.named_parameters(recurse=False, remove_duplicate=False)
            if parameter.requires_grad
        ]
        for owner, name, _ in self._places:
            delattr(owner, name)
        flat = [parameter.detach().flatten() for parameter in trainable]
        self.weights = nn.Parameter(torch.cat([*flat, torch.zeros(architecture.outputs)]))

    @torch.no_grad()
    def initialize(self, output_gain: float, generator: torch.Generator, log_std: float = 0.0) -> None:
        """The module has initialised itself."""
        self.log_std.fill_(log_std)

    def freeze(self) -> None:
        """Give the module its parameters back, as an exporter expects them."""
        parts = [nn.Parameter(part.clone(), requires_grad=False) for part in self._parts(self.weights.detach())]
        for owner, name, number in self._places:
            vars(owner).pop(name, None)
            setattr(owner, name, parts[number])
        self.is_frozen = True

    def function(self, weights: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        parts = [] if self.is_frozen else self._parts(self.weights if weights is None else weights)

        def through(values: Tensor) -> Tensor:
            for owner, name, number in self._places if parts else ():
                vars(owner)[name] = parts[number]
            if values.ndim == 2:
                return self.module(values)
            return self.module(values.reshape(-1, values.shape[-1])).reshape(*values.shape[:-1], -1)

        return through

    def __getstate__(self) -> dict[str, Any]:
        """The last call left its views of the weights in the module, and those cannot be copied."""
        for owner, name, _ in self._places:
            vars(owner).pop(name, None)
        return super().__getstate__()

    def _parts(self, weights: Tensor) -> list[Tensor]:
        parts = weights.split_with_sizes(self._sizes)
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=False)]


def _checked_module(kind: Any, architecture: Architecture, kwargs: Mapping[str, Any]) -> nn.Module:
    name, inputs, outputs = f"network._target_: {kind.__name__}", architecture.inputs, architecture.outputs
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise UserError(f"{name} must be a subclass of torch.nn.Module")
    try:
        inspect.signature(kind).bind(inputs, outputs, **kwargs)
        module = kind(inputs, outputs, **kwargs)
    except Exception as error:  # A user's module can raise anything.
        call = f"{name}({inputs}, {outputs}, **network.kwargs)"
        raise UserError(f"{call} fails: {type(error).__name__}: {error}") from error
    rows = torch.randn(PROBE_ROWS, inputs)
    before = {key: value.clone() for key, value in module.state_dict().items() if not nn.parameter.is_lazy(value)}
    try:
        batches = rows, rows, torch.cat([rows[:1], 3 * rows[1:3] + 1])
        first, again, mixed = (module(batch.clone()) for batch in batches)
    except Exception as error:
        raise UserError(f"{name} fails on observations {list(rows.shape)}: {type(error).__name__}: {error}") from error
    if not isinstance(first, Tensor) or first.shape != (PROBE_ROWS, outputs):
        found = list(first.shape) if isinstance(first, Tensor) else f"a {type(first).__name__}"
        wanted = [PROBE_ROWS, outputs]
        raise UserError(f"{name} must map {list(rows.shape)} to one tensor {wanted}, and returns {found}")
    if not first.isfinite().all():
        raise UserError(f"{name} returns values that are not finite")
    if not torch.equal(first, again):
        raise UserError(f"{name} gives other outputs for the same input; it must keep no state, and use no dropout")
    if not torch.allclose(first[0], mixed[0], atol=1e-5):
        raise UserError(f"{name} mixes the rows of a batch, as BatchNorm does; LayerNorm does not")
    if any(not torch.equal(value, module.state_dict()[key]) for key, value in before.items()):
        raise UserError(f"{name} changes its own buffers or parameters")
    if not first.requires_grad:
        raise UserError(f"{name} has no trainable parameter that its output depends on")
    return module
