"""Every use of a private part of torch, each with a guard for the day that torch changes it.

No other module names anything private in torch. When a name is gone, the function that needs it
takes a slower public path, or else refuses. None of them guesses, since a wrong guess would give a
wrong gradient.

| Question                                 | If torch no longer answers it          |
|------------------------------------------|----------------------------------------|
| Is torch.func at work?                   | A public, slower test                  |
| Is a tracer at work, or a backward pass? | A public, slower test                  |
| Is forward-mode autograd at work?        | Assume so, and do without the kernels  |
| Has this tensor changed?                 | Assume so, and cache nothing           |
| Which transforms are at work?            | Refuse to draw under torch.func        |
| Which checkpoints surround this call?    | Refuse to draw in a backward pass      |
"""

from __future__ import annotations

import gc
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pkgutil import resolve_name
from types import FrameType, GeneratorType
from typing import Any, NamedTuple, TypeVar

import torch
import torch.utils.checkpoint
from torch import Tensor
from torch.autograd import forward_ad

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _find(name: str) -> Any:
    """The object called `module:attribute`, or None if this torch lacks it."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


_transforms_active = _find("torch._C:_are_functorch_transforms_active")
_transform_stack = _find("torch._C._functorch:get_interpreter_stack")
_as_vmap = _find("torch._C._functorch:CVmapInterpreterPtr")
_VMAP = _find("torch._C._functorch:TransformType.Vmap")
_clear_transforms = _find("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")
_count_dispatch_modes = _find("torch._C:_len_torch_dispatch_stack")
_dispatch_mode = _find("torch._C:_get_dispatch_mode")
_FAKE = _find("torch._C:_TorchDispatchModeKey.FAKE")
_PROXY = _find("torch._C:_TorchDispatchModeKey.PROXY")
_graph_task_id = _find("torch._C:_current_graph_task_id")
_foreach_add = _find("torch:_foreach_add_")
_CheckpointState = _find("torch.utils.checkpoint:_CheckpointFrame")


def _unsupported(what: str, remedy: str) -> RuntimeError:
    return RuntimeError(
        f"torchslice cannot {what} on torch {torch.__version__}, whose internals it does not "
        f"recognize. {remedy}, or install a torch from 2.6 to 2.14."
    )


# How torch is running the present call. This decides whether a kernel may replace its operators.


class _OldStyleFunction(torch.autograd.Function):
    """torch.func is documented to refuse a Function that has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def is_under_torch_func() -> bool:
    """Whether a transform of torch.func, such as vmap, grad or jvp, is at work."""
    if _transforms_active is not None:
        return _transforms_active()
    if torch.compiler.is_compiling():
        return True
    try:
        _OldStyleFunction.apply()
    except RuntimeError:
        return True
    return False


def is_transformed() -> bool:
    """Whether torch.func or forward-mode autograd may be at work. The kernels serve neither."""
    return is_under_torch_func() or getattr(forward_ad, "_current_level", 0) >= 0


def is_traced() -> bool:
    """Whether a compiler or a tracer is recording, and so must see all work as torch operators."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    if _count_dispatch_modes is not None and _count_dispatch_modes() == 0:
        return False
    if _dispatch_mode is not None and _FAKE is not None and _PROXY is not None:
        return _dispatch_mode(_FAKE) is not None or _dispatch_mode(_PROXY) is not None
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    # Under a fake mode, every new tensor is of a subclass.
    return get_proxy_mode() is not None or type(torch.empty(0, device="cpu")) is not Tensor


def is_in_backward() -> bool:
    """Whether this thread is running a backward pass."""
    if _graph_task_id is not None:
        return _graph_task_id() != -1
    from torch.utils.module_tracker import ModuleTracker

    return ModuleTracker().is_bw


def vmap_randomness() -> set[str]:
    """The `randomness` of every vmap around this call. jacfwd and hessian contain a vmap."""
    if not is_under_torch_func():
        return set()
    with suppress(AttributeError, TypeError):
        maps = [_as_vmap(each) for each in _transform_stack() if each.key().name == _VMAP.name]
        found = {each.randomness().name.lower() for each in maps}
        if found <= {"error", "same", "different"}:
            return found
    raise _unsupported("draw directions under torch.func", "Give fixed directions")


def outside_transforms() -> AbstractContextManager[Any]:
    """A context in which torch.func is suspended, so that it takes the results for constants."""
    if not is_under_torch_func():
        return nullcontext()
    if _clear_transforms is None:
        raise _unsupported(
            "draw directions under torch.func",
            "Give fixed directions to a SlicedDiscrepancy that is built outside the transform",
        )
    return _clear_transforms()


# Shortcuts. Without them, torchslice is slower and gives the same results.


def tensor_version(tensor: Tensor) -> int | None:
    """A number that rises whenever `tensor` changes in place, or None if torch keeps none."""
    return getattr(tensor, "_version", None)


def tensor_from_numbers(numbers: list[Any], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A vector on `device`, whose entries travel as a kernel's arguments rather than as a copy."""
    if _foreach_add is None:
        return torch.tensor(numbers, dtype=dtype, device="cpu").to(device, non_blocking=True)
    entries = torch.zeros(len(numbers), dtype=dtype, device=device)
    _foreach_add(entries.unbind(), numbers)
    return entries


def constant_when_compiled(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without the import of the whole compiler.

    A compiler that ignores the mark traces the function, or breaks its graph there.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without its Python wrapper, which only torch.func needs."""
    return getattr(super(torch.autograd.Function, function), "apply", function.apply)


def extension_path() -> str:
    """The shared library through which torch's OpenMP runtime is found. May raise ImportError."""
    if (path := _find("torch._C:__file__")) is None:
        raise ImportError("torch has no extension module of the usual name")
    return path


# Activation checkpoints. torch has no hook that tells a function of the checkpoints around it, so
# they are found on the call stack, by the objects that live there:
#
# - A reentrant checkpoint is an autograd Function, and its context is the first argument of the
#   documented methods `forward` and `backward`. This also finds those of other libraries.
# - A non-reentrant one has a state object. In the first run, a suspended generator of
#   torch.utils.checkpoint holds it. In a rerun, a running function of that module holds it.
#
# No private function is known by its name, and `check_checkpoints` tests both rules on this torch.

_CHECKPOINT_MODULE = vars(torch.utils.checkpoint)
_FUNCTION_METHODS = {"forward", "backward"}


class Rerun(NamedTuple):
    """A checkpoint that is running its function again, and `notes` that last for this one run."""

    checkpoint: Any
    notes: dict[Any, Any]


def _state_in(frame: FrameType | None) -> Any:
    if frame is None or frame.f_globals is not _CHECKPOINT_MODULE:
        return None
    return next((v for v in list(frame.f_locals.values()) if type(v) is _CheckpointState), None)


def _checkpoint_in(frame: FrameType) -> tuple[Any, bool]:
    """The checkpoint that `frame` runs, or None, and whether it runs it again."""
    code = frame.f_code
    if code.co_name in _FUNCTION_METHODS:
        context = frame.f_locals.get("ctx") if code.co_varnames[:1] == ("ctx",) else None
        is_checkpoint = context is not None and "checkpoint" in type(context).__name__.lower()
        return context if is_checkpoint else None, code.co_name == "backward"
    for value in list(frame.f_locals.values()):
        if type(value) is GeneratorType and (state := _state_in(value.gi_frame)) is not None:
            return state, False
    return _state_in(frame), True


def enclosing_checkpoints(frame: FrameType | None = None) -> tuple[list[Any], Rerun | None]:
    """The checkpoints now in their first run, from the inside out, and the rerun around them.

    A checkpoint is the same object in all its runs, takes attributes, and lives as long as its
    graph. The search starts from `frame`, or else from the caller.
    """
    first_runs: list[Any] = []
    frame = frame or sys._getframe(1)
    while frame is not None:
        if frame.f_globals is _CHECKPOINT_MODULE or frame.f_code.co_name in _FUNCTION_METHODS:
            checkpoint, is_rerun = _checkpoint_in(frame)
            if checkpoint is not None:
                if is_rerun:
                    notes = frame.f_locals.setdefault("torchslice_notes", {})
                    return first_runs, Rerun(checkpoint, notes)
                first_runs.append(checkpoint)
        frame = frame.f_back
    return first_runs, None


def checkpoints_of_other_threads() -> list[tuple[list[Any], Rerun | None]]:
    """`enclosing_checkpoints` for every thread but this one."""
    own, collects = threading.get_ident(), gc.isenabled()
    # Early releases of Python 3.11 can deadlock if they collect garbage while listing frames.
    gc.disable()
    try:
        tops = [frame for thread, frame in sys._current_frames().items() if thread != own]
        return [enclosing_checkpoints(frame) for frame in tops]
    finally:
        if collects:
            gc.enable()


def _finds_nested_checkpoints(reentrant: bool) -> bool:
    """Differentiate one checkpoint inside another, and test what each of the three runs finds."""
    runs: list[tuple[list[Any], Rerun | None]] = []

    def checkpointed(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        options: dict[str, Any] = {"use_reentrant": reentrant, "preserve_rng_state": False}
        return torch.utils.checkpoint.checkpoint(function, x.sin(), **options).sin()

    def innermost(x: Tensor) -> Tensor:
        if (rerun := enclosing_checkpoints()[1]) is not None:
            rerun.notes[len(runs)] = None
        runs.append(enclosing_checkpoints())
        return x.sin()

    start = torch.ones((), device="cpu", requires_grad=True)
    checkpointed(lambda x: checkpointed(innermost, x), start).backward()
    match runs:
        case [
            ([inner, outer], None),
            ([new_inner], Rerun(outer_again, outer_notes)),
            ([], Rerun(inner_again, inner_notes)),
        ]:
            are_same = outer_again is outer and inner_again is (new_inner if reentrant else inner)
            return are_same and [*outer_notes] == [1] and [*inner_notes] == [2]
    return False


@cache
def _finds_checkpoints() -> bool:
    passed: list[bool] = []

    def test() -> None:
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            passed.extend(_finds_nested_checkpoints(kind) for kind in (False, True))

    # A new thread is outside the caller's checkpoints, saved-tensor hooks and modes.
    thread = threading.Thread(target=test)
    thread.start()
    thread.join()
    return passed == [True, True]


def check_checkpoints() -> None:
    """Refuse, unless `enclosing_checkpoints` works on this torch. The test runs only once."""
    if not _finds_checkpoints():
        raise _unsupported(
            "give a checkpoint's backward pass the directions of its forward pass",
            "Give fixed directions, do without checkpoints",
        )
