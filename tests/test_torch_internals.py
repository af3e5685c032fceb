"""One module names what is private in torch, and a change there never gives a wrong result."""

import ast
import runpy
import types
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
import torch.utils.checkpoint
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchslice as ts
from torchslice._core import torch_internals as internals
from torchslice._core.devices import send
from torchslice.slicing import full_step

HOME = Path(internals.__file__)
X, Y = torch.randn(2, 9, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
NAMES = [
    node.args[0].value
    for node in ast.walk(ast.parse(HOME.read_text("utf-8")))
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "_find"
]
# What a subclass of nn.Module overrides or reads in order to be moved and stored.
MODULE_HOOKS = {"_apply", "_save_to_state_dict", "_load_from_state_dict"}
MODULE_HOOKS |= {"_buffers", "_parameters", "_modules"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


# Private attributes of torch's objects. An object's type cannot be read from the source.
ATTRIBUTES = {*dir(torch.Tensor), *dir(torch.nn.Module()), *dir(torch.autograd.Function)}
ATTRIBUTES = {*filter(is_private, ATTRIBUTES), "_dynamo_marked_constant"} - MODULE_HOOKS


def private_uses(source):
    """The private names of torch in `source`: imported, reached from an import, or on an object."""
    nodes, roots, found = list(ast.walk(ast.parse(source))), set(), set()
    for node in nodes:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            is_from = isinstance(node, ast.ImportFrom)
            path = (f"{node.module}.{alias.name}" if is_from else alias.name).split(".")
            if path[0] == "torch":
                roots.add(alias.asname or (alias.name if is_from else "torch"))
                found.update(filter(is_private, path))
    for node in nodes:
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            owner, name = ast.unparse(node.value), node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            if len(node.args) < 2 or not isinstance(node.args[1], ast.Constant):
                continue
            owner, name = ast.unparse(node.args[0]), str(node.args[1].value)
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            owner, name = "", str(node.slice.value)
        else:
            continue
        is_on_an_object = name in ATTRIBUTES and owner not in ("self", "cls")
        if is_on_an_object or (is_private(name) and owner.split(".")[0] in roots):
            found.add(name)
    return found


def test_no_other_module_names_what_is_private_in_torch():
    files = [file for file in HOME.parents[1].rglob("*.py") if file != HOME]
    uses = {str(file): private_uses(file.read_text("utf-8")) for file in files}
    assert len(uses) > 100
    assert {file: names for file, names in uses.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("import torch\ntorch._C._hook()", {"_C", "_hook"}),
        ("import torch._dynamo as d", {"_dynamo"}),
        ("from torch._C import hook", {"_C"}),
        ("from torch.utils.checkpoint import _Frame", {"_Frame"}),
        ("from torch.autograd import forward_ad as f\nf._level", {"_level"}),
        ("import torch\ngetattr(torch.autograd, '_hook', None)", {"_hook"}),
        ("points._version", {"_version"}),
        ("vars(f)['_dynamo_marked_constant'] = True", {"_dynamo_marked_constant"}),
        ("import torch, numba\ntorch.__version__, numba._api, self._base, super()._apply", set()),
    ],
)
def test_the_checker_sees_every_form_of_use(source, names):
    assert private_uses(source) == names


@pytest.mark.parametrize("name", NAMES)
def test_this_torch_has_the_name(name):
    assert resolve_name(name) is not None


def test_this_torch_has_the_attributes():
    x = torch.zeros(1)
    assert internals.tensor_version(x) < internals.tensor_version(x.add_(1))
    assert not internals.is_transformed()
    ours = internals.constant_when_compiled(lambda: 0)
    assert vars(ours) == vars(torch.compiler.assume_constant_result(lambda: 0))


@pytest.fixture
def without(monkeypatch):
    """Puts the module in the state in which it loads where torch lacks a name.

    torch itself needs these names, so it gets them back at once.
    """

    def load(name):
        module, _, path = name.partition(":")
        owner, _, last = path.rpartition(".")
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr(resolve_name(f"{module}:{owner}"), last)
            loaded = runpy.run_path(str(HOME))
        lost = [key for key, value in loaded.items() if value is None and is_private(key)]
        assert len(lost) == 1
        monkeypatch.setattr(internals, lost[0], None)
        internals._finds_checkpoints.cache_clear()

    yield load
    internals._finds_checkpoints.cache_clear()


def loss(seed=0):
    torch.manual_seed(0)
    compare = ts.SlicedDiscrepancy(2, seed=seed)
    return lambda x: compare(x, Y).field.sin().sum()


def gradient(function):
    x = X.clone().requires_grad_()
    function(x).backward()
    return x.grad


def checkpointed(reentrant, seed):
    options = {"use_reentrant": reentrant, "preserve_rng_state": False}
    return gradient(lambda x: torch.utils.checkpoint.checkpoint(loss(seed), x, **options))


def forward_mode():
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(loss()(forward_ad.make_dual(X, Y))).tangent


def modes():
    seen = [internals.is_traced(), internals.is_in_backward()]
    with FakeTensorMode():
        seen.append(internals.is_traced())
    make_fx(lambda x: seen.append(internals.is_traced()) or x)(X)
    x = X.clone().requires_grad_()
    x.register_hook(lambda _: seen.append(internals.is_in_backward()))
    x.sum().backward()
    assert seen == [False, False, True, True, True]
    return seen


USES = {
    "plain": lambda: gradient(loss()),
    "forward mode": forward_mode,
    "modes": modes,
    "grad": lambda: torch.func.grad(loss())(X),
    "vmap": lambda: torch.vmap(loss(None), randomness="different")(X.expand(2, 9, 3)),
    "checkpoint": lambda: [
        checkpointed(kind, seed) for kind in (False, True) for seed in (0, None)
    ],
}
REFUSED = {
    "get_interpreter_stack": {"grad", "vmap"},
    "CVmapInterpreterPtr": {"vmap"},
    "TransformType.Vmap": {"grad", "vmap"},
    "temporarily_clear_interpreter_stack": {"grad", "vmap"},
    "_CheckpointFrame": {"checkpoint"},
}


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith("__file__")])
def test_a_missing_name_gives_the_same_results_or_a_refusal(without, name):
    expected = {use: run() for use, run in USES.items()}
    without(name)
    for use, run in USES.items():
        if use in REFUSED.get(name.partition(":")[2], ()):
            with pytest.raises(RuntimeError, match="whose internals it does not recognize"):
                run()
        else:
            assert_close(run(), expected[use])


def test_without_the_level_of_forward_mode_tangents_are_right(monkeypatch):
    expected = gradient(loss())
    monkeypatch.setattr(internals, "forward_ad", types.SimpleNamespace())
    assert_close(forward_mode(), (expected * Y).sum())
    assert_close(gradient(loss()), expected)


def test_without_versions_nothing_stale_is_remembered(gpu, monkeypatch):
    monkeypatch.setattr(full_step, "tensor_version", lambda _: internals.tensor_version(object()))
    directions = torch.eye(2).to(gpu.device)
    assert full_step.full_step(directions, directions).item() == pytest.approx(2)
    directions.copy_(torch.tensor([[1.0, 0], [1, 0]]))
    assert full_step.full_step(directions, directions).item() == pytest.approx(1)


def test_without_foreach_a_tensor_is_copied(gpu, without):
    without("torch:_foreach_add_")
    assert torch.equal(send(X, gpu.device).cpu(), X)


def test_without_the_extension_there_is_no_path(monkeypatch):
    monkeypatch.delattr(torch._C, "__file__")
    with pytest.raises(ImportError):
        internals.extension_path()


@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize(
    ("reentrant", "name", "value"),
    [
        (False, "_CHECKPOINT_MODULE", {}),
        (False, "GeneratorType", None),
        (True, "_FUNCTION_METHODS", ()),
    ],
    ids=["moved to another module", "first run unseen", "no longer a Function"],
)
def test_a_restructured_checkpoint_is_refused(without, monkeypatch, reentrant, name, value, seed):
    monkeypatch.setattr(internals, name, value)
    internals._finds_checkpoints.cache_clear()
    with pytest.raises(RuntimeError, match="the directions of its forward pass"):
        checkpointed(reentrant, seed)


def test_the_remedy_of_fixed_directions_works(without):
    compare = ts.SlicedDiscrepancy(X[:2])

    def function(x):
        return compare(x, Y).distance

    expected = gradient(function)
    without("torch.utils.checkpoint:_CheckpointFrame")
    without("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")
    assert_close(torch.func.grad(function)(X), expected)
    found = gradient(lambda x: torch.utils.checkpoint.checkpoint(function, x, use_reentrant=False))
    assert_close(found, expected)


def test_the_test_of_checkpoints_leaves_the_caller_as_it_was():
    internals._finds_checkpoints.cache_clear()
    state, packed = torch.get_rng_state(), []
    with torch.autograd.graph.saved_tensors_hooks(packed.append, lambda x: x), torch.no_grad():
        internals.check_checkpoints()
    assert not packed
    assert torch.equal(state, torch.get_rng_state())
