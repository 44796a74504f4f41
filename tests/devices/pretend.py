"""A pretend accelerator. Its tensors live on the CPU, but keep to the rules of a real device.

It registers a backend with PyTorch for good, so import it in a process of its own.
"""

import contextlib
import functools
import weakref
from pathlib import Path
from unittest import mock

import torch
import torchgen
import yaml
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchsphere._base import numerics

_setup_privateuseone_for_python_backend("pretend")
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.pretend.get_rng_state = lambda device=None: torch.get_rng_state()
torch.pretend.set_rng_state = lambda state, device=None: None
torch.__future__.set_overwrite_module_params_on_conversion(True)

DEVICE, aten = torch.device("pretend", 0), torch.ops.aten
COPIES = (aten.copy_, aten._to_copy)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


def _autocast_matmul(a, b):
    dtype = torch.get_autocast_dtype(DEVICE.type)
    with torch.autocast(DEVICE.type, dtype, enabled=False):
        return torch.matmul(*(x if x.dtype == torch.float64 else x.to(dtype) for x in (a, b)))


# Autocast lowers the precision of products, and leaves all else.
_ALL, _ATEN = (torch.library.Library(x, "IMPL", "AutocastPrivateUse1") for x in ("_", "aten"))
_ALL.fallback(torch.library.fallthrough_kernel)
_ATEN.impl("matmul", _autocast_matmul)


@functools.cache
def missing_on_mps():
    """By PyTorch's own table of operators: those with a kernel for CUDA, and none for MPS."""
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    entries = {entry["func"].partition("(")[0]: entry for entry in entries}

    def backends(entry):
        own = {key.strip() for keys in entry.get("dispatch", ()) for key in keys.split(",")}
        delegate = entry.get("structured_delegate")
        return own | (backends(entries[delegate]) if delegate else set())

    general = {"MPS", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"}
    found = {name: backends(entry) for name, entry in entries.items()}
    missing = {name for name, keys in found.items() if "CUDA" in keys and not keys & general}
    return missing | {"_linalg_eigh"}  # which torch 2.14 adds


def mps(operator, args, kwargs, results):
    if operator.name().removeprefix("aten::") in missing_on_mps():
        raise NotImplementedError(f"MPS has no {operator}")
    if any(x.dtype == torch.float64 for x in results):
        raise TypeError(f"MPS has no float64: {operator}")
    if kwargs.get("non_blocking") or (operator is aten.copy_.default and args[2:] == (True,)):
        raise RuntimeError("on MPS a non-blocking copy may outlive its source")
    packet = operator.overloadpacket
    if packet is aten.index_put_ and args[3:] == (True,) and args[0].is_floating_point():
        raise RuntimeError("on MPS an accumulating index_put_ has no fixed order")
    if packet is aten.randint and any(x > 2**31 for x in args if isinstance(x, int)):
        raise RuntimeError("older versions of MPS draw 32-bit integers only")
    if packet in (aten.bmm, aten.baddbmm, aten.baddbmm_, aten.mm, aten.addmm):
        (rows, inner), columns = args[-2].shape[-2:], args[-1].shape[-1]
        if inner >= 32767 and min(rows, columns) >= 16:
            raise RuntimeError("M1 and M2 may get so long a product wrong (pytorch#195163)")


def deterministic_cuda(operator, args, kwargs, results):
    """What the documentation of `torch.use_deterministic_algorithms` says will raise, or crawls."""
    refused = (aten.median.dim, aten.nanmedian.dim, aten.histc.default, aten.put_.default)
    weighted = operator is aten.bincount.default and any(map(torch.is_tensor, args[1:]))
    if operator in refused or weighted or operator.overloadpacket is aten.kthvalue:
        raise RuntimeError(f"{operator} has no deterministic implementation on CUDA")
    if operator.overloadpacket is aten.linalg_qr and args[0].shape[:-2].numel() > 1:
        raise RuntimeError("CUDA would loop over this batch of QR decompositions (pytorch#143281)")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return Accelerator.current.__torch_dispatch__(operator, types, args, kwargs)

    def tolist(self):
        Accelerator.current.reads += 1
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on a device cannot be converted to NumPy")
        Accelerator.current.reads += 1
        return self.host.numpy(force=True)

    def new_tensor(self, data, dtype=None):
        return torch.tensor(data, dtype=dtype or self.dtype, device=DEVICE)

    def __repr__(self):
        return f"OnDevice({self.host})"


class Accelerator(TorchDispatchMode):
    """Runs each operator on the host, under the `limits` of a device, and counts its memory."""

    current = None

    def __init__(self, limits):
        super().__init__()
        self.limits, self.generators, self.storages = limits, {}, set()
        self.bytes = self.peak = self.operators = 0
        self.reads = 0  # copies to the host, which wait for the device
        self.uploads = 0  # tensors of the host that an operator used, which a graph would freeze
        self.is_full = lambda: False  # asked before each operator that makes a new tensor

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = [x for x in tensors if isinstance(x, OnDevice)]
        asked = kwargs.get("device")
        asked = next((x for x in args if isinstance(x, torch.device)), asked)
        stays = bool(there) if asked is None else asked.type == DEVICE.type
        generator = kwargs.get("generator")
        if generator is not None and (generator._cdata in self.generators) != stays:
            raise RuntimeError(f"the generator of {operator} is for another device")
        if not (there or stays):
            return operator(*args, **kwargs)
        with self:  # inference mode leaves composite operators whole
            if operator._can_decompose():
                return operator.decompose(*args, **kwargs)
        mixed = there and any(x.ndim and not isinstance(x, OnDevice) for x in tensors)
        indexed = operator.overloadpacket in INDEXING and isinstance(args[0], OnDevice)
        if mixed and not (operator.overloadpacket in COPIES or indexed):
            raise RuntimeError(f"{operator} got tensors on two devices")

        self.reads += not stays or operator is aten._local_scalar_dense.default
        self.uploads += stays and len(there) < len(tensors)
        if stays and not (operator.is_view or operator._schema.is_mutable) and self.is_full():
            raise torch.OutOfMemoryError(f"the pretend device is out of memory in {operator}")
        host_args, host_kwargs = tree_map_only(OnDevice, lambda x: x.host, (args, kwargs))
        result = operator(*host_args, **host_kwargs | ({"device": "cpu"} if asked else {}))
        if not stays or (operator is aten.copy_.default and not isinstance(args[0], OnDevice)):
            return result
        self.operators += 1
        self.limits(operator, args, kwargs, [x for x in tree_leaves(result) if torch.is_tensor(x)])
        written = {id(x.host): x for x in there if operator._schema.is_mutable}

        def wrap(host):
            if id(host) in written and written[id(host)].shape == host.shape:
                return written[id(host)]
            self._count(host.untyped_storage())
            inference = there[0].is_inference() if operator.is_view else host.is_inference()
            with torch.inference_mode(inference):
                return OnDevice(host)

        return tree_map_only(torch.Tensor, wrap, result)

    def _count(self, storage):
        def free(key, size):
            self.storages.discard(key)
            self.bytes -= size

        if (key := id(storage)) not in self.storages:
            self.storages.add(key)
            self.bytes += storage.nbytes()
            self.peak = max(self.peak, self.bytes)
            weakref.finalize(storage, free, key, storage.nbytes())


@contextlib.contextmanager
def pretending(limits):
    Accelerator.current = accelerator = Accelerator(limits)
    real_tensor, real_generator = torch.tensor, torch.Generator

    def tensor(data, *, device=None, **options):
        return real_tensor(data, **options).to(device)

    class Generator(real_generator):
        def __new__(cls, device="cpu"):
            self = super().__new__(cls)
            if torch.device(device).type == DEVICE.type:
                accelerator.generators[self._cdata] = self
            return self

        def __init__(self, device="cpu"): ...

    with (
        mock.patch.object(numerics, "WITHOUT_FLOAT64", {DEVICE.type} if limits is mps else set()),
        mock.patch.multiple(torch, tensor=tensor, Generator=Generator),
        mock.patch("torch.cuda._lazy_init"),
        mock.patch("lightning.fabric.utilities.apply_func._BLOCKING_DEVICE_TYPES", [DEVICE.type]),
        accelerator,
    ):
        yield accelerator
