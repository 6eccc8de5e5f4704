"""A stand-in for a GPU. Its tensors compute on the CPU, but it refuses what a GPU would, and counts what it is asked.

Importing it registers the device for good, so it is for a process of its own.
"""

import functools
import os
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from apg_bench.compiler import cuda, driver
from apg_bench.config import machine
from apg_bench.engines import graphs, selection

_setup_privateuseone_for_python_backend("standin")
DEVICE, CPU, aten = torch.device("standin", 0), torch.device("cpu"), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}  # Their indices may be the CPU's.
COPYING = {aten.copy_, aten._to_copy}
WAITING = {aten._linalg_eigh, aten._linalg_check_errors}  # PyTorch's tags name the others.
ALLOCATING = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten._unsafe_view}
# "syncs" with the host, "launches" by Python, "replays" of graphs, and the "replayed launches" in those.
counts = Counter[str]()


class NotRecordableError(Exception):
    """No RuntimeError, so that a run does not go on without its graph."""


class OnDevice(Tensor):
    __torch_function__: Any = torch._C._disabled_torch_function_impl
    held: Tensor

    def __new__(cls, inner: Tensor) -> "OnDevice":
        layout: Any = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        tensor: Any = Tensor._make_wrapper_subclass(cls, inner.shape, **layout, device=DEVICE)
        tensor.held = inner
        return tensor

    def __tensor_flatten__(self) -> tuple[list[str], None]:
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(parts: dict[str, Tensor], *_: Any) -> "OnDevice":
        return OnDevice(parts["held"])

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.held.__reduce_ex__(protocol)  # As a checkpoint is loaded: to the CPU.

    def tolist(self) -> Any:
        sync("tolist")
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return on_cpu(func, *args, **(kwargs or {}))


class Capture:
    """A recording holds tensors and numbers as they were, like a CUDA graph's addresses and arguments."""

    launches: ClassVar[list[Callable[[], Any]] | None] = None  # While it records.
    overwritten: ClassVar[list[tuple[Tensor, Tensor]]] = []
    faults: ClassVar[list[str]] = []  # They are raised later, since an error in autograd's thread ends the process.

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def warm_up(self, call: Callable[[], Any]) -> Any:
        return call()

    def overlap(self, own: Callable[[], Any], other: Callable[[], Any]) -> tuple[Any, Any]:
        return own(), other()

    def record(self, call: Callable[[], Any]) -> tuple[Any, Callable[[], None]]:
        launches = Capture.launches = []
        self.faults.clear()
        try:
            results = call()
        finally:
            Capture.launches = None
            while self.overwritten:  # A GPU computes nothing while it records.
                Tensor.copy_(*self.overwritten.pop())
        if self.faults:
            raise NotRecordableError(self.faults[0])

        def replay() -> None:
            counts.update({"replays": 1, "replayed launches": len(launches)})
            for each in launches:
                each()

        return results, replay


def sync(cause: Any) -> None:
    if Capture.launches is not None:
        _fault(f"{cause} waits for the device, or has a shape that depends on its numbers")
    counts["syncs"] += 1


def _fault(text: str) -> None:
    places = [frame for frame in traceback.extract_stack() if f"apg_bench{os.sep}" in frame.filename]
    Capture.faults.append(f"{text}, at {places[-1].filename}:{places[-1].lineno}" if places else text)


def launch(again: Callable[[], Any]) -> None:
    if Capture.launches is None:
        counts["launches"] += 1
    else:
        Capture.launches.append(again)


def on_cpu(func: Any, *args: Any, **kwargs: Any) -> Any:
    target = kwargs.get("device") or (args[0].device if func.overloadpacket is aten.copy_ else DEVICE)
    _check(func, args, kwargs, target)
    # New views, whose shapes a later operation cannot change.
    inner_args, inner_kwargs = tree_map_only(OnDevice, lambda each: each.held.detach(), (args, kwargs))
    run = functools.partial(
        func, *inner_args, **(inner_kwargs | {"device": CPU} if "device" in kwargs else inner_kwargs)
    )
    is_reshaping, writes = torch.Tag.inplace_view in func.tags, func._schema.is_mutable
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        if writes and not is_reshaping and Capture.launches is not None:
            Capture.overwritten += [(each, each.clone()) for each in _written(func, inner_args, inner_kwargs)]
        result = func(args[0].held, *inner_args[1:], **inner_kwargs) if is_reshaping else run()
    if not (func.is_view or is_reshaping or func.overloadpacket in ALLOCATING):
        outputs = [each.detach() for each in tree_leaves(result) if isinstance(each, Tensor)]
        launch(run if writes else lambda: [*map(Tensor.copy_, outputs, filter(torch.is_tensor, tree_leaves(run())))])
    if target == CPU or result is None:
        return args[0] if writes and result is not None else result
    if writes and not is_reshaping:
        return kwargs.get("out", args[0])
    wrapped = tree_map_only(Tensor, OnDevice, result)
    return return_and_correct_aliasing(func, args, kwargs, wrapped) if writes else wrapped


def _check(func: Any, args: Any, kwargs: Any, target: torch.device) -> None:
    kind = func.overloadpacket
    checked = [args[0], *args[2:]] if kind in INDEXING else [args, kwargs]
    strays = [each for each in tree_leaves(checked) if isinstance(each, Tensor) and each.is_cpu]
    if any(each.ndim for each in strays) and kind not in COPYING:
        raise RuntimeError(f"Expected all tensors to be on the same device in {func}, but found standin and cpu")
    if (generator := kwargs.get("generator")) is not None and generator.initial_seed() not in Generator.seeds:
        raise RuntimeError(f"Expected a 'standin' device type for the generator of {func}, but found 'cpu'")
    if Capture.launches is not None and torch.Tag.nondeterministic_seeded in func.tags:
        _fault(f"{func} draws random numbers")
    if kind in INDEXING:
        waits = any(each is not None and (each.is_cpu or each.dtype is torch.bool) for each in args[1])
    elif kind in COPYING:
        is_queued = (kwargs.get("non_blocking") or any(args[2:])) and Capture.launches is None
        waits = target == CPU or (bool(strays) and not is_queued)
    else:
        waits = kind in WAITING or bool(
            {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*func.tags}
        )
    if waits:
        sync(func)


def _written(func: Any, args: Any, kwargs: Any) -> list[Tensor]:
    given = dict(zip((each.name for each in func._schema.arguments), args, strict=False)) | kwargs
    names = [each.name for each in func._schema.arguments if each.alias_info and each.alias_info.is_write]
    return tree_leaves([given[name] for name in names])


class Generator(torch.Generator):
    """PyTorch hands an operation a new wrapper of its generator, so the device's are known by their seeds."""

    seeds: ClassVar[set[int]] = set()

    def __new__(cls, device: Any = CPU) -> Any:
        return super().__new__(cls) if torch.device(device).type == DEVICE.type else cls.__bases__[0](device)

    @property
    def device(self) -> torch.device:  # type: ignore[override]
        return DEVICE

    def manual_seed(self, seed: int) -> Any:
        self.seeds.add(seed)
        return super().manual_seed(seed)


def load_kernel(source: str, device: torch.device, load: Callable = cuda.load_kernel) -> cuda.Launch:
    """The same CUDA source, compiled for the CPU."""
    kernel = load(source, CPU)

    def call(*given: Any) -> None:
        launch(run := functools.partial(kernel, *tree_map_only(OnDevice, lambda each: each.held, given)))
        run()

    return call


def copy_from(source: Tensor, target: Tensor, *_: Any) -> Tensor:
    sync("a new tensor from Python's numbers")
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


library = torch.library.Library("aten", "IMPL")
ranges = aten.arange.default, aten.arange.start, aten.arange.start_step
for factory in aten.empty.memory_format, aten.empty_strided.default, *ranges, aten.eye.default, aten.eye.m:
    library.impl(factory, functools.partial(on_cpu, factory), "PrivateUse1")
library.impl(aten._copy_from.default, copy_from, "PrivateUse1")
replacements: list[tuple[Any, str, Any]] = [
    (torch, "Generator", Generator),
    (cuda, "load_kernel", load_kernel),
    (driver, "memory_of", lambda device: 2**36),
    (graphs, "CudaCapture", Capture),
    (machine, "gpu_count", lambda: 1),
    (selection, "choose_device", lambda config: CPU if config.device == "cpu" else DEVICE),
]
for replacement in replacements:
    setattr(*replacement)
