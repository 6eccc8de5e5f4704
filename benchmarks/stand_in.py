"""A stand-in for a GPU: its tensors compute on the CPU, but refuse to mix with the CPU's, or to become NumPy arrays.

Registering a device cannot be undone, so this module is for a process of its own.
"""

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from apg_bench.compiler import cuda
from apg_bench.engines import selection

_setup_privateuseone_for_python_backend("standin")
DEVICE, CPU, aten = torch.device("standin", 0), torch.device("cpu"), torch.ops.aten
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}  # Their indices may be the CPU's.


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, inner.shape, **layout, device=DEVICE)
        tensor.held = inner
        return tensor

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return OnDevice(parts["held"])

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)  # As a checkpoint is loaded: to the CPU.

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return on_cpu(func, *args, **(kwargs or {}))


def on_cpu(func, *args, **kwargs):
    checked = [args[0], *args[2:]] if func.overloadpacket in INDEXING else [args, kwargs]
    strays = [each for each in tree_leaves(checked) if isinstance(each, torch.Tensor) and each.is_cpu and each.ndim]
    if strays and func.overloadpacket not in (aten.copy_, aten._to_copy):
        raise RuntimeError(f"Expected all tensors to be on the same device in {func}, but found standin and cpu")
    if (generator := kwargs.get("generator")) is not None and generator.initial_seed() not in Generator.seeds:
        raise RuntimeError(f"Expected a 'standin' device type for the generator of {func}, but found 'cpu'")
    target = kwargs.get("device") or (args[0].device if func.overloadpacket is aten.copy_ else DEVICE)
    inner_args, inner_kwargs = tree_map_only(OnDevice, lambda each: each.held, (args, kwargs))
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        result = func(*inner_args, **(inner_kwargs | {"device": CPU} if "device" in kwargs else inner_kwargs))
    if target == CPU or result is None:
        return result
    if func._schema.is_mutable and torch.Tag.inplace_view not in func.tags:
        return kwargs.get("out", args[0])
    wrapped = tree_map_only(torch.Tensor, OnDevice, result)
    return return_and_correct_aliasing(func, args, kwargs, wrapped) if func._schema.is_mutable else wrapped


class Generator(torch.Generator):
    """PyTorch hands an operation a new wrapper of its generator, so the device's are known by their seeds."""

    seeds = set()  # noqa: RUF012

    def __new__(cls, device=CPU):
        return super().__new__(cls) if torch.device(device).type == DEVICE.type else cls.__base__(device)

    @property
    def device(self):
        return DEVICE

    def manual_seed(self, seed):
        self.seeds.add(seed)
        return super().manual_seed(seed)


def load_kernel(source, device, on_cpu=cuda.load_kernel):
    launch = on_cpu(source, CPU)
    return lambda *given: launch(*given[:3], *(tensor.held for tensor in given[3:]))


library = torch.library.Library("aten", "IMPL")
for factory in aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step, aten.eye.m:
    library.impl(factory, lambda *args, factory=factory, **kwargs: on_cpu(factory, *args, **kwargs), "PrivateUse1")


def copy_from(target, source, *_):
    tree_map_only(OnDevice, lambda each: each.held, target).copy_(getattr(source, "held", source))
    return target


library.impl(aten._copy_from.default, lambda source, target, *_: copy_from(target, source), "PrivateUse1")
torch.Generator, cuda.load_kernel = Generator, load_kernel
selection.choose_device = lambda config: CPU if config.device == "cpu" else DEVICE
