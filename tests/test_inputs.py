"""Lists, masked arrays and tables give the answer of the tensors that they stand for."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchslice as ts
from torchslice.baselines import minimum_energy
from torchslice.constraints import Bounds, InputLimit, Obstacle, StateLimit
from torchslice.laws.arrays import as_tensor
from torchslice.training import CloudDataModule, FeedbackDistillation


def discrepancy(x, y):
    return ts.SlicedDiscrepancy(seed=0)(x, y).field


PAIRS = {
    "discrepancy": discrepancy,
    "steer": lambda x, y: ts.steer(x, y, seed=0).final,
    "rollout": lambda x, y: ts.IntegratorRollout(times=3)(x, y).final,
    "controller": lambda x, y: ts.SlicedControllerLayer()(0.5, x, y),
    "bound": lambda x, y: ts.SlicedControllerLayer().bind(y)(0.5, x),
    "baseline": minimum_energy,
    "data": lambda x, y: CloudDataModule(x, y).target.points,
}


@pytest.fixture
def tables():
    values = np.random.default_rng(0).normal([0, 5, 50], size=(2, 30, 3))
    return [pd.DataFrame(each, columns=["x", "y", "z"]) for each in values]


@given(st.sampled_from([0.0, 1e3, 1.7e9, -3e13]), st.sampled_from([1, 50]))
def test_python_floats_keep_the_digits_that_matter(offset, count):
    source = [[offset + k + 0.3] for k in range(count)]
    path = ts.steer(source, [[x + 10] for (x,) in source])
    assert path.energy.item() == pytest.approx(100, rel=1e-5)


def test_python_floats_widen_nothing_without_need_and_lose_nothing_beside_float64():
    listed = [[0.1, 0.2], [1.3, 0.7]]
    assert discrepancy(torch.zeros(2, 2), listed).dtype == torch.float32
    assert not discrepancy(np.array(listed), listed).any()
    assert ts.Cloud([[1e-60], [1e60]]).points.flatten().tolist() == [1e-60, 1e60]


def masked(values):
    """The values, with the last one hidden."""
    array = np.ma.array(values)
    array[(-1,) * array.ndim] = np.ma.masked
    return array


def short_path():
    return ts.steer(EYE, EYE + 1, times=2)


class MaskedOnceRead:
    def __array__(self, dtype=None, copy=None):
        return masked(EYE)


EYE, PAIR, IMAGE = np.eye(2), [1.0, 2.0], np.full((3, 2, 2), 0.5)
MASKED = {
    "source": lambda: ts.steer(masked(EYE), EYE),
    "rows": lambda: discrepancy(EYE, list(masked(EYE))),
    "container": lambda: ts.Cloud(MaskedOnceRead()),
    "beside a tensor": lambda: ts.Cloud([torch.ones(2), masked(PAIR)]),
    "weights": lambda: ts.Cloud(EYE, masked(PAIR)),
    "bound weights": lambda: ts.SlicedControllerLayer().bind(EYE, weights=masked(PAIR)),
    "times": lambda: ts.IntegratorRollout(times=masked([0, 0.5, 1])),
    "time": lambda: ts.SlicedControllerLayer()(masked([0.5]), EYE, EYE),
    "gain": lambda: ts.SlicedControllerLayer(gain=lambda t: masked([1.0]))(0.5, EYE, EYE),
    "directions": lambda: ts.SlicedDiscrepancy(masked(EYE)),
    "sampler": lambda: ts.SlicedDiscrepancy(lambda n, generator: masked(EYE))(EYE, EYE),
    "marginal states": lambda: ts.Marginal(EYE, masked([0, 1])),
    "bounds": lambda: Bounds(0, masked(PAIR)),
    "input limit": lambda: InputLimit(masked(PAIR)),
    "state limit": lambda: StateLimit(masked(PAIR)),
    "constraint states": lambda: StateLimit(1, masked([0, 1])),
    "box": lambda: Obstacle.box([0, 0], masked(PAIR)),
    "ball": lambda: Obstacle.ball(masked(PAIR), 1),
    "grid": lambda: Obstacle.grid(masked(EYE > 0)),
    "grid origin": lambda: Obstacle.grid(EYE, origin=masked(PAIR)),
    "image": lambda: ts.color.recolor(masked(IMAGE), IMAGE),
    "16-bit image": lambda: ts.color.recolor(IMAGE, masked(np.ones((3, 2, 2), np.uint16))),
    "image mask": lambda: ts.color.recolor(IMAGE, IMAGE, mask=masked(EYE)),
    "plot target": lambda: ts.plot.snapshot(short_path(), masked(EYE)),
    "plot times": lambda: ts.plot.snapshots(short_path(), times=masked([0.0, 1.0])),
    "plot coordinates": lambda: ts.plot.snapshot(short_path(), coordinates=masked([0, 1])),
    "baseline": lambda: minimum_energy(EYE, masked(EYE)),
    "data": lambda: CloudDataModule(masked(EYE), EYE),
    "network state": lambda: FeedbackDistillation(2)(0.0, masked(PAIR)),
    "network time": lambda: FeedbackDistillation(2)(masked(0.5), torch.ones(2)),
}


@pytest.mark.parametrize("argument", MASKED)
def test_masked_entries_are_refused_wherever_they_are(argument):
    with pytest.raises(ValueError, match="has masked entries"):
        MASKED[argument]()


def test_a_masked_number_is_refused_and_an_empty_mask_is_not():
    with pytest.raises(ValueError, match=r"(?s)radius must be .*masked"):
        Obstacle.ball(PAIR, masked(2.0))
    assert Obstacle.ball(PAIR, np.ma.array(2.0)).signed_distance.radius == 2
    assert ts.Cloud(np.ma.compress_rows(masked(EYE))).size == ts.Cloud(masked(EYE)[:1]).size == 1


@pytest.mark.parametrize("gain", [2, 2.0, np.float64(2), [2.0]])
def test_a_plain_time_and_gain_are_read_under_the_compiler(gain):
    controller = ts.SlicedControllerLayer(ts.SlicedDiscrepancy(torch.ones(1, 1)), lambda t: gain)
    torch.compiler.reset()
    step = torch.compile(lambda x: controller(0, x, x + 3), fullgraph=True, backend="eager")
    assert step(torch.zeros(1, 1)).item() == 6


def test_the_reader_keeps_graphs_digits_and_memory():
    a = torch.tensor(2.0, requires_grad=True)
    matrix = as_tensor([[0.1, a], np.array([3, 4]), (a**2, True)], "A")
    assert matrix.tolist() == [[0.1, 2], [3, 4], [4, 1]]
    assert torch.autograd.grad(matrix.sum(), a)[0] == 5
    assert as_tensor(a, "A") is a
    assert np.shares_memory(as_tensor(EYE, "A").numpy(), EYE)
    assert as_tensor(EYE[::-1].astype(">f8"), "A").tolist() == [[0, 1], [1, 0]]
    assert as_tensor([Fraction(1, 3), 10**30], "A").tolist() == [1 / 3, 1e30]
    assert ts.Cloud(list(torch.eye(2))).points.dtype == torch.float32
    assert ts.Cloud(list(EYE)).points.dtype == torch.float64


@pytest.mark.filterwarnings("ignore::torchslice.ConvergenceWarning")
@pytest.mark.parametrize("wrap", [lambda table: table, ts.Cloud], ids=["table", "cloud"])
@pytest.mark.parametrize("name", PAIRS)
def test_two_tables_match_their_columns_by_name(name, wrap, tables):
    source, target = tables
    results = []
    for pair in (map(np.array, tables), map(wrap, (source, target[["z", "x", "y"]]))):
        torch.manual_seed(0)
        results.append(PAIRS[name](*pair))
    assert_close(*results)
    with pytest.raises(ValueError, match=r"match by name.*'height'"):
        PAIRS[name](wrap(source), wrap(target.rename(columns={"z": "height"})))


@pytest.mark.parametrize("rollout", [ts.PlannedRollout(), ts.IntegratorRollout()])
def test_a_policy_reads_a_table_by_the_names_of_the_source(rollout, tables):
    policy, x = rollout.policy(*tables), tables[0]
    assert_close(policy(0.0, x[["z", "x", "y"]]), policy(0.0, x.to_numpy()))


def test_columns_with_no_names_match_by_position(tables):
    source, target = tables
    expected = discrepancy(*map(np.array, tables))
    assert_close(discrepancy(source, pd.DataFrame(target.to_numpy())), expected)
    assert_close(discrepancy(source.to_numpy(), target), expected)


def test_kinds_of_column():
    table = pd.DataFrame({"a": [1, 2], "b": [0.5, 1.5], "c": [True, False]}).convert_dtypes()
    assert ts.Cloud(table).points.tolist() == [[1, 0.5, 1], [2, 1.5, 0]]
    for column in (["1", "2"], pd.to_datetime(["2020", "2021"]), [1j, 2j]):
        with pytest.raises(ValueError, match="Column 'd' of source must hold real numbers"):
            ts.steer(table.assign(d=column), table)
    with pytest.raises(ValueError, match=r"NaN at index \(1, 2\)"):
        ts.steer(table.assign(c=pd.array([True, None])), table)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64", "Int64", "float32"])
def test_weights_of_any_type_and_index(dtype):
    weights = pd.Series([1, 3, 4], index=[1, 2, 3], dtype=dtype)
    for given_as in (weights, weights.to_numpy()):
        assert ts.Cloud(np.eye(3), given_as).probabilities.tolist() == [0.125, 0.375, 0.5]


def test_a_series_of_weights_follows_the_labels_of_the_rows():
    table = pd.DataFrame({"x": [0.0, 1.0]}, index=["a", "b"])
    assert ts.Cloud(table, pd.Series({"b": 3, "a": 1})).weights.tolist() == [1, 3]
