"""Drawn directions under checkpoints, forward mode, torch.func and torch.compile."""

import copy
import inspect
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.distributions import MultivariateNormal
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchslice as ts
from torchslice._core.shards import Shards
from torchslice.directions import Sampler

X, Y = torch.randn(2, 9, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
GAUSSIAN = MultivariateNormal(torch.ones(3).double(), torch.eye(3).double())


def own_sampler(dimension, generator):
    return torch.randn(2, dimension, generator=generator)


def moved(compare):
    # Dropout shares the global generator with unseeded directions.
    return lambda x: torch.dropout(x - compare(x, Y).field.sin(), 0.2, True)


def twice_on_one_input(wrap, step, x):
    return wrap(lambda x: step(x) * step(x))(x) + wrap(step)(x)


def regions_between_plain_calls(wrap, step, x):
    return step(wrap(step)(step(wrap(lambda x: step(step(x)))(step(x)))))


def nested(wrap, step, x):
    inner = wrap(lambda x: wrap(step)(step(x)))
    return wrap(lambda x: step(inner(inner(step(x)))))(x)


def outcome(program, wrap, step):
    """Gradients of two forward passes, the later first and the earlier twice, and what follows."""
    torch.manual_seed(1)
    x, gradients = X.clone().requires_grad_(), []
    early, late = (program(wrap, step, x).square().sum() for _ in range(2))
    for loss in (late, early, early):
        loss.backward(retain_graph=True)
        gradients.append(x.grad.clone())
    return gradients, step(x)


def checkpointed(reentrant, **options):
    return lambda function: lambda x: checkpoint(function, x, use_reentrant=reentrant, **options)


def plain(function):
    return function


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("program", [twice_on_one_input, regions_between_plain_calls, nested])
@pytest.mark.parametrize("directions", [1, Sampler("uniform", 2), own_sampler])
@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_changes_no_gradient(reentrant, seed, directions, program):
    results = [
        outcome(program, wrap, moved(ts.SlicedDiscrepancy(directions, seed=seed)))
        for wrap in (checkpointed(reentrant), plain)
    ]
    assert_close(*results)


def controller(seed):
    return ts.SlicedControllerLayer(ts.SlicedDiscrepancy(1, seed=seed))


def rollout_step(rollout):
    return lambda x: rollout(x, Y).final


STEPS = {
    "controller": lambda seed: partial(controller(seed), 0.5, target=Y, step=0.1),
    "rollout": lambda seed: rollout_step(ts.IntegratorRollout(controller(seed), 3)),
    "checkpointed": lambda seed: rollout_step(
        ts.IntegratorRollout(controller(seed), 4, checkpoint=True)
    ),
    "built inside": lambda seed: lambda x: ts.SlicedDiscrepancy(1, seed=seed)(x, Y).field,
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_need_not_keep_the_generator(reentrant, seed, name):
    results = [
        outcome(regions_between_plain_calls, wrap, STEPS[name](seed))[0]
        for wrap in (checkpointed(reentrant, preserve_rng_state=False), plain)
    ]
    assert_close(*results)


def test_a_checkpoint_that_draws_more_the_second_time_is_refused():
    compare, calls = ts.SlicedDiscrepancy(1, seed=0), iter([1, 2])

    def region(x):
        return sum(compare(x, Y).squared_distance for _ in range(next(calls)))

    with pytest.raises(RuntimeError, match="did not draw in the forward pass"):
        checkpoint(region, X.clone().requires_grad_(), use_reentrant=True).backward()


def on_a_thread(function):
    def call(x):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, x).result()

    return call


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_seeded_draw_that_a_checkpoint_hands_to_a_thread_is_warned_of(reentrant):
    field = on_a_thread(moved(ts.SlicedDiscrepancy(1, seed=0)))
    loss = checkpointed(reentrant)(lambda x: field(x).sin().sum())(X.clone().requires_grad_())
    with pytest.warns(UserWarning, match="while another recomputed a checkpoint"):
        loss.backward()


@pytest.mark.filterwarnings("error:Seeded directions")
@pytest.mark.parametrize("reentrant", [False, True])
def test_threads_that_draw_the_same_again_are_left_in_peace(reentrant):
    def handed_over(wrap, step, x):
        return wrap(lambda x: on_a_thread(step)(x).sin())(x)

    def inside_a_thread(wrap, step, x):
        return on_a_thread(wrap(step))(x)

    for program, make in [
        (handed_over, lambda: STEPS["built inside"](0)),
        (handed_over, lambda: STEPS["controller"](None)),
        (inside_a_thread, lambda: STEPS["controller"](0)),
    ]:
        assert_close(*(outcome(program, wrap, make()) for wrap in (checkpointed(reentrant), plain)))


@pytest.mark.parametrize("seed", [0, None])
def test_a_checkpoint_as_a_decorator_changes_no_gradient(seed):
    if inspect.signature(checkpoint).parameters["function"].default is not None:
        pytest.skip("needs torch 2.14")
    results = [
        outcome(nested, wrap, STEPS["controller"](seed))[0]
        for wrap in (checkpoint(use_reentrant=False, preserve_rng_state=False), plain)
    ]
    assert_close(*results)


def test_an_unknown_kind_of_recomputation_is_warned_of():
    compare, x = ts.SlicedDiscrepancy(1, seed=0), X.clone().requires_grad_()
    x.register_hook(lambda grad: compare(X, Y).field)
    with pytest.warns(UserWarning, match="drawn in a backward pass"):
        x.sum().backward()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_does_not_freeze_a_draw():
    compare = ts.SlicedDiscrepancy(2)
    with pytest.raises(RuntimeError, match="keep one draw"):
        torch.jit.trace(lambda x: compare(x, Y).field, X)


@pytest.mark.parametrize("target", [Y, Y[:5], GAUSSIAN])
@pytest.mark.parametrize("bins", [None, 8])
def test_forward_mode_matches_reverse_mode(bins, target):
    tangent, x = torch.randn_like(X), X.clone().requires_grad_()
    ts.SlicedDiscrepancy(4, seed=0, bins=bins)(x, target).squared_distance.backward()
    with forward_ad.dual_level():
        out = ts.SlicedDiscrepancy(4, seed=0, bins=bins)(forward_ad.make_dual(X, tangent), target)
        assert_close(forward_ad.unpack_dual(out.squared_distance).tangent, (x.grad * tangent).sum())


def test_a_policy_made_earlier_has_tangents():
    policy, tangent = ts.IntegratorRollout(controller(0), 2).policy(X, Y), torch.randn_like(X)
    expected = (policy(0.1, X + 1e-7 * tangent) - policy(0.1, X)) / 1e-7
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(policy(0.1, forward_ad.make_dual(X, tangent))).tangent
    assert_close(found, expected, atol=1e-6, rtol=1e-6)
    assert_close(torch.func.jvp(lambda x: policy(0.1, x), (X,), (tangent,))[1], found)


@pytest.mark.parametrize("directions", [None, 2, Sampler("low_discrepancy", 5), own_sampler])
@pytest.mark.parametrize("seed", [0, None])
def test_function_transforms_see_one_draw(seed, directions):
    def loss(x):
        torch.manual_seed(3)
        return ts.SlicedDiscrepancy(directions, seed=seed)(x, Y).squared_distance

    batch = torch.stack([X, 2 * X])
    assert_close(torch.vmap(loss)(batch), loss(batch))
    assert_close(torch.func.jacfwd(loss)(X), torch.autograd.functional.jacobian(loss, X))
    assert_close(torch.func.hessian(loss)(X), torch.autograd.functional.hessian(loss, X))


def test_vmap_can_ask_for_different_draws():
    compare = ts.SlicedDiscrepancy(1)
    each = torch.vmap(lambda x: compare(x, Y).distance, randomness="different")(X.expand(2, 9, 3))
    assert each[0] != each[1]


@pytest.mark.parametrize(
    ("directions", "seed", "where", "compiler"),
    [
        (None, 0, "nowhere", "aot_eager"),
        (Sampler("uniform", 2), None, "nowhere", "aot_eager"),
        (1, 0, "outside", "aot_eager"),
        (1, None, "nowhere", "inductor"),
    ],
)
def test_draws_compile_once_and_continue_the_stream(directions, seed, where, compiler):
    torch.compiler.reset()

    def gradients(compiled):
        compare = ts.SlicedDiscrepancy(directions, seed=seed)

        def loss(x):
            return compare(x, Y).squared_distance * compare(x, Y).distance

        run = torch.compile(loss, fullgraph=True, backend=compiler) if compiled else loss
        run = checkpointed(False)(run) if compiled and where == "outside" else run
        torch.manual_seed(0)
        x = X.clone().requires_grad_()
        return [torch.autograd.grad(run(x), x) for _ in range(3)]

    with torch._dynamo.config.patch(error_on_recompile=True):
        assert_close(gradients(True), gradients(False))


def test_a_checkpoint_inside_a_compiled_function_keeps_its_gradient():
    torch.compiler.reset()
    results = []
    for compiled in (True, False):
        compare, x = ts.SlicedDiscrepancy(1, seed=0), X.clone().requires_grad_()

        def loss(x, compare=compare):
            return compare(x, Y).squared_distance

        run = torch.compile(checkpointed(False)(loss), backend="aot_eager") if compiled else loss
        results.append(torch.autograd.grad(run(x), x))
    assert_close(*results)


KINDS = [None, 4, Sampler("uniform", 4), Sampler(ts.directions.frames, 4), own_sampler, X[:4]]


@pytest.mark.parametrize("directions", KINDS)
@pytest.mark.parametrize("seed", [0, None])
def test_drawing_ahead_is_drawing_in_turn(seed, directions):
    slicer = ts.SlicedDiscrepancy(directions, seed=seed).slicer
    twin = copy.deepcopy(slicer)
    ahead = [*slicer.draw_ahead(X, Shards(), 3, step=True), slicer.draw(X, Shards(), step=True)]
    torch.manual_seed(0)
    assert_close(ahead, [twin.draw(X, Shards(), step=True) for _ in range(4)])


@pytest.mark.parametrize("directions", [*KINDS, torch.eye(3), X[:1]])
def test_a_draw_never_waits_for_the_device(gpu, directions):
    slicer, x = ts.SlicedDiscrepancy(directions, seed=0).to(gpu.device).slicer, X.to(gpu.device)
    with gpu.watch() as log:
        theta, full_step, _ = slicer.draw(x, Shards(), step=True)
    assert not log.waits
    largest = torch.linalg.matrix_norm(theta.cpu(), 2) ** 2 / len(theta)
    assert float(full_step) * largest.item() == pytest.approx(1, abs=1e-9)
