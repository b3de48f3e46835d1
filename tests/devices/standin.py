"""A second device, made of the CPU's memory and kernels. It is no GPU, but it is as strict as one.

Tensors of two devices do not mix, a generator serves one device, and backward passes run on the
device's own thread. `install` changes the process for good, and must precede any backward pass.
"""

import functools
import weakref
from dataclasses import dataclass

import torch
from torch.utils import backend_registration

NAME = "standin"
_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_TRANSFERS = ("aten::copy_", "aten::index", "aten::index_put_", "aten::_index_put_impl_")
# A real device must finish its work before these can answer.
_READS = ("aten::_local_scalar_dense", "aten::equal", "aten::nonzero", "aten::masked_select")


@dataclass
class Device:
    float64: bool = True
    reads: int = 0
    uploads: int = 0


STATE = Device()
_libraries, _generators = [], weakref.WeakValueDictionary()
_randomness = torch.Generator()


def is_possible():
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


def install():
    class Backend(backend_registration._DummyBackendModule):
        get_rng_state = staticmethod(lambda device=None: _randomness.get_state())
        set_rng_state = staticmethod(lambda state, device=None: _randomness.set_state(state))
        manual_seed_all = staticmethod(_randomness.manual_seed)
        get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16])

    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            generator = super().__new__(cls)
            if torch.device(device).type == NAME:
                _generators[generator._cdata] = generator
            return generator

    backend_registration._setup_privateuseone_for_python_backend(NAME, Backend())
    torch.Generator = Generator
    _libraries.extend(torch.library.Library(space, "IMPL") for space in ("_", "aten"))
    _libraries[0].fallback(_run, "PrivateUse1")
    # These have kernels for every device, which would only ask for operations of the device's own.
    for name in ("copy_", "convolution", "convolution_backward"):
        op = getattr(torch.ops.aten, name).default
        _libraries[1].impl(name, lambda *a, op=op, **k: _run(op, *a, **k), "PrivateUse1")
    return torch.device(NAME, 0)


def _run(op, *args, **kwargs):
    name, draws, wants_tensor = _schema(op)
    if op.is_view or name == "aten::set_":
        return op.redispatch(_ON_CPU, *args, **kwargs)
    leaves = [leaf for value in (*args, *kwargs.values()) for leaf in _leaves(value)]
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    if name not in _TRANSFERS and any(t.is_cpu and t.dim() for t in tensors):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {op}.")
    if any(isinstance(g, torch._C.Generator) and g._cdata not in _generators for g in leaves):
        raise RuntimeError(f"Expected a generator of this device, in {op}.")
    STATE.reads += name in _READS or (name == "aten::copy_" and args[0].is_cpu)
    STATE.uploads += name == "aten::copy_" and args[1].is_cpu
    twins = {id(t): (t, _twin(t)) for t in tensors if not t.is_cpu}
    on_cpu = lambda t: twins.get(id(t), (t, t))[1]
    args, kwargs = _map(on_cpu, args), {key: _map(on_cpu, value) for key, value in kwargs.items()}
    kwargs |= {"device": torch.device("cpu")} if kwargs.get("device") else {}
    if draws:
        kwargs["generator"] = kwargs.get("generator") or _randomness
    # A number that was wrapped as a tensor arrives bare, and fits only another overload.
    pairs = zip(wants_tensor, args, strict=False)
    bare = any(wanted and not isinstance(value, torch.Tensor) for wanted, value in pairs)
    result = (op.overloadpacket if bare else op)(*args, **kwargs)
    known = {id(t): t for t in tensors} | {id(twin): t for t, twin in twins.values()}
    for tensor, twin in twins.values():
        if (tensor.shape, tensor.stride()) != (twin.shape, twin.stride()):
            _share(tensor, twin)
    return _map(lambda t: known[id(t)] if id(t) in known else _new(t), result)


@functools.cache
def _schema(op):
    arguments = op._schema.arguments
    draws = any(a.name == "generator" and a.kwarg_only for a in arguments)
    return op._schema.name, draws, [str(a.type) == "Tensor" for a in arguments]


def _leaves(value):
    return value if isinstance(value, list | tuple) else [value]


def _map(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_map(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _twin(tensor):
    """The same memory, as the CPU sees it."""
    twin = torch.empty(0, dtype=tensor.dtype, device="cpu")
    twin.set_(
        tensor.untyped_storage().owner, tensor.storage_offset(), tensor.shape, tensor.stride()
    )
    twin = twin.conj() if tensor.is_conj() else twin
    return torch._neg_view(twin) if tensor.is_neg() else twin


def _new(twin):
    if not STATE.float64 and twin.dtype in (torch.float64, torch.complex128):
        raise TypeError("This device has no float64.")
    twin = twin.clone() if twin._is_zerotensor() else twin
    return _share(torch._C._acc.create_empty_tensor((0,), twin.dtype), twin)


def _share(tensor, twin):
    owner = twin.untyped_storage()
    place = owner.data_ptr(), torch.device(NAME, 0), owner.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(*place)
    storage.owner = owner
    layout = twin.storage_offset(), twin.shape, twin.stride()
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(_ON_CPU, tensor, storage, *layout)
    return tensor
