"""A stand-in for a GPU: real values, CUDA's rules about devices, and a count of what costs time.

A test asks for the `gpu` fixture:

    def test_a_step_never_waits(gpu):
        module, x = Module().to(gpu.device), torch.randn(9, 2, device=gpu.device)
        with gpu.watch() as log:
            module(x)
        assert not log.stalls

It raises where CUDA would: on tensors of two devices, on a CPU generator and on `.numpy()`.
A launch is an ATen operation that is neither a view nor an allocation; on CUDA, a sort or a scan
takes several kernels. Nothing can be compiled for this device.

It takes torch's spare device type, which cannot be given back. So that other tests are not
disturbed, Python is never told of the new accelerator, and a machine with a real one goes without.
"""

import contextlib
import functools
import sys
import traceback
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

NAME = "pretend"
SUPPORTED = (
    hasattr(backend_registration, "_DummyDeviceGuard") and not torch.accelerator.is_available()
)

# On CUDA these read the device from the host, to size their result or to check it.
_READS = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "repeat_interleave"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_pinv"),
    *("linalg_matrix_exp", "linalg_lstsq"),
}
# CUDA refuses these under `torch.use_deterministic_algorithms(True)`, and the backward pass of the
# next. An error in a backward pass would abort this process, so those are refused going forward.
_NONDETERMINISTIC = {"aten::median.dim", "aten::nanmedian.dim", "aten::histc", "aten::put_"}
_NONDETERMINISTIC_BACKWARD = {"grid_sampler_2d", "grid_sampler_3d"}
_ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_RELABELS = {"_unsafe_view", "lift_fresh"}
_INDEXING = {"index", "index_put", "_index_put_impl"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}


@dataclass
class Log:
    """What happened on the device. `waits`, `uploads` and `wide` are keyed by line of source."""

    tf32: bool = False
    parallel_sums: bool = False
    operations: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)
    wide: Counter = field(default_factory=Counter)
    written: int = 0

    @property
    def launches(self):
        return self.operations.total()

    @property
    def stalls(self):
        """The waits and uploads, either of which keeps a step out of a CUDA graph."""
        return self.waits + self.uploads

    @property
    def float64_share(self):
        """The share of the bytes written that were float64."""
        return self.wide.total() / max(self.written, 1)


_logs = [Log()]


class PretendGPU:
    """While this is entered, `device` can be used like any other."""

    def __enter__(self):
        _register()
        self.device = torch.device(NAME, 0)
        self._exits = contextlib.ExitStack()
        self._exits.enter_context(torch.autograd.set_multithreading_enabled(False))
        self._exits.enter_context(_Interception())
        return self

    def __exit__(self, *error):
        self._exits.close()

    @contextlib.contextmanager
    def watch(self, tf32=False, parallel_sums=False):
        """Count into a new `Log`.

        `tf32` rounds the factors of float32 matrix products to 10 bits. `parallel_sums` adds up a
        `cumsum` as a tree, so that a zero term may change the running sum.
        """
        _logs.append(Log(tf32, parallel_sums))
        try:
            yield _logs[-1]
        finally:
            _logs.pop()


class _Resident(torch.Tensor):
    """A tensor on the device, whose values are in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = host.shape, host.stride(), host.storage_offset()
        self = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=f"{NAME}:0")
        self.host = host
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"{self.host} on {self.device}"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)

    def __reduce_ex__(self, protocol):
        """It loads as with `map_location="cpu"`."""
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin._is_param = isinstance(self, torch.nn.Parameter)
        return twin


class _Interception(TorchDispatchMode):
    """Catches the operations that make a device tensor out of none."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})


def _execute(operation, args, kwargs):
    leaves, name = tree_leaves((args, kwargs)), operation.overloadpacket.__name__
    from_device = any(isinstance(leaf, _Resident) for leaf in leaves)
    to_device = _is_ours(kwargs["device"]) if kwargs.get("device") else from_device
    if not (from_device or to_device):
        return operation(*args, **kwargs)
    if torch.is_inference_mode_enabled():  # which leaves composite operations whole
        with _Interception():
            if (result := operation.decompose(*args, **kwargs)) is not NotImplemented:
                return result

    if name == "copy_":
        to_device = isinstance(args[0], _Resident)
    is_copy = name in ("copy_", "_to_copy")
    crosses = is_copy and to_device != isinstance(args[name == "copy_"], _Resident)
    if crosses and args[0].numel():
        queued = to_device and (kwargs.get("non_blocking") or any(args[2:]))
        counter = _logs[-1].uploads if queued else _logs[-1].waits
        counter[_line("copy to the device" if to_device else "copy to the host")] += 1
    elif not is_copy:
        _apply_rules(operation, name.rstrip("_"), args, leaves, from_device)

    result = _compute(operation, name, *tree_map(_on_host, (args, kwargs)))
    tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
    is_free = operation.is_view or torch.Tag.inplace_view in operation.tags
    if tensors and not (crosses or is_free or name in _ALLOCATIONS | _RELABELS):
        _count_launch(name, tensors)
    if name == "copy_":
        return args[0]
    if not (to_device and tensors):
        return result
    # A view is an inference tensor only if its base is.
    is_plain = (
        torch.is_inference_mode_enabled() and operation.is_view and not args[0].is_inference()
    )
    with torch.inference_mode(False) if is_plain else contextlib.nullcontext():
        result = tree_map(lambda x: _Resident(x) if isinstance(x, torch.Tensor) else x, result)
    return return_and_correct_aliasing(operation, args, kwargs, result) if from_device else result


def _apply_rules(operation, name, args, leaves, from_device):
    """Raise what CUDA would raise, and count the waits that it would hide."""
    if any(isinstance(leaf, torch.Generator) for leaf in leaves):
        raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
    if torch.are_deterministic_algorithms_enabled() and (
        operation.name() in _NONDETERMINISTIC
        or (name in _NONDETERMINISTIC_BACKWARD and any(each.requires_grad for each in args[:2]))
    ):
        raise RuntimeError(f"{_line(name)} does not have a deterministic implementation")
    indices = [each for each in args[1] if each is not None] if name in _INDEXING else []
    fills_mask = name != "index" and len(indices) == 1 and _is_on_host(args[2]) and not args[2].ndim
    if name in _READS or (any(each.dtype == torch.bool for each in indices) and not fills_mask):
        _logs[-1].waits[_line(name)] += 1
    strays = [leaf for leaf in leaves if _is_on_host(leaf)] if from_device else []
    if indices and isinstance(args[0], _Resident):
        if any(_is_on_host(each) for each in indices):
            _logs[-1].waits[_line("index from the host")] += 1
        strays = [each for each in args[2:3] if _is_on_host(each) and each.ndim]
    if not strays:
        return
    takes_scalars = torch.Tag.pointwise in operation.tags or name.startswith("_foreach")
    takes_scalars |= name in ("fill", "masked_fill", "floor_divide")
    writes_host = operation._schema.is_mutable and _is_on_host(args[0])
    if writes_host or not takes_scalars or any(each.ndim for each in strays):
        raise RuntimeError(f"Expected all tensors to be on the same device: {_line(operation)}")
    if name == "where":
        _logs[-1].waits[_line("where with a CPU scalar")] += 1


def _compute(operation, name, args, kwargs):
    log = _logs[-1]
    # Autocast is imitated only in that it rounds the factors of a product.
    is_rounded = log.tf32 or torch.is_autocast_enabled(NAME)
    if is_rounded and name in _PRODUCTS and args[-1].dtype == torch.float32:
        args = (*args[:-2], _ten_bits(args[-2]), _ten_bits(args[-1]))
    if log.parallel_sums and name == "cumsum" and args[0].is_floating_point() and args[0].ndim:
        return _tree_cumsum(args[0].to(kwargs.get("dtype") or args[0].dtype), args[1])
    return operation(*args, **kwargs)


def _count_launch(name, results):
    log = _logs[-1]
    log.operations[name] += 1
    for result in results:
        log.written += result.nbytes
        if result.dtype == torch.float64:
            log.wide[_line(name)] += result.nbytes


def _ten_bits(factor):
    mantissa, exponent = torch.frexp(factor)
    return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


def _tree_cumsum(terms, dim):
    sums, reach = terms.movedim(dim, -1).clone(), 1
    while reach < sums.shape[-1]:
        sums[..., reach:] = sums[..., reach:] + sums[..., :-reach]
        reach *= 2
    return sums.movedim(-1, dim).contiguous()


def _is_ours(device):
    return isinstance(device, torch.device) and device.type == NAME


def _is_on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, _Resident)


def _on_host(value):
    if isinstance(value, _Resident):
        return value.host
    return torch.device("cpu") if _is_ours(value) else value


def _line(what):
    """`what`, with the two innermost lines of the package that led to it."""
    lines = []
    for frame, number in traceback.walk_stack(sys._getframe()):
        _, inside, path = frame.f_code.co_filename.rpartition("/torchslice/")
        if inside and not path.startswith(("tests/", "experiments/", ".")):
            lines.append(f"{path}:{number}")
        if len(lines) == 2:
            break
    return f"{what} at {' from '.join(lines) or 'a line outside the package'}"


class _Runtime(backend_registration._DummyBackendModule if SUPPORTED else object):
    """What `torch.cuda` is to CUDA. Random numbers come from the CPU's generator."""

    def is_available(self):
        return False

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def device(self, device):
        return contextlib.nullcontext()


@functools.cache
def _register():
    # Only autograd's engine needs an accelerator. Optimizers, loaders and the compiler ask here.
    for query in ("_get_accelerator", "_accelerator_getAccelerator"):
        setattr(
            torch._C,
            query,
            functools.partial(lambda answer, *_: answer, getattr(torch._C, query)()),
        )
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Runtime())

    # `torch.tensor(..., device=)` passes no dispatch mode, and needs these kernels.
    def empty(size, dtype=None, **_):
        return _Resident(torch.empty(size, dtype=dtype, device="cpu"))

    def empty_strided(size, stride, dtype=None, **_):
        return _Resident(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))

    def copy_from(source, into, non_blocking=False):
        return _execute(torch.ops.aten.copy_.default, (into, source, non_blocking), {})

    library = torch.library.Library("aten", "IMPL", "PrivateUse1")
    library.impl("empty.memory_format", empty)
    library.impl("empty_strided", empty_strided)
    library.impl("_copy_from", copy_from)
    autocast = torch.library.Library("_", "IMPL")
    autocast.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    return library, autocast
