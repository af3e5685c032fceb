"""Exports, read as Crazyswarm's `uav_trajectory.py` and Skybrush Studio's importer read them."""

import csv
import warnings
from zipfile import ZipFile

import numpy as np
import pytest
import torch
from numpy.polynomial import Polynomial
from scipy.spatial.distance import pdist

import torchslice as ts
from torchslice.constraints import Bounds, Constraint, InputLimit, Obstacle, Separation, StateLimit
from torchslice.files import write_crazyswarm, write_skybrush

GRAVITY = [0, 0, 0, 0, 0, -9.81]


def read_crazyswarm(folder, times, order=0):
    """A derivative of x, y, z and yaw, `(Q, N, 4)`, and the pieces' durations."""
    drones = []
    for file in sorted(folder.iterdir()):
        table = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(33))
        starts = np.cumsum(table[:, 0]) - table[:, 0]  # fails on one row, as their reader does
        values = np.zeros((len(times), 4))
        for start, row in zip(starts, table, strict=True):
            for axis, powers in enumerate(row[1:].reshape(4, 8)):
                later = times >= start
                values[later, axis] = Polynomial(powers).deriv(order)(times[later] - start)
        drones.append(values)
    return np.stack(drones, 1), table[:, 0]


def read_skybrush(file):
    """The times in seconds, and the positions `(Q, N, 3)`."""
    tables = []
    with ZipFile(file) as archive:
        for name in archive.namelist():
            header, *rows = csv.reader(archive.read(name).decode("ascii").splitlines())
            assert header == ["Time_msec", "x", "y", "z"]
            tables.append([[round(float(row[0]), 3) / 1000, *map(float, row[1:])] for row in rows])
    tables = np.stack(tables, 1)
    assert (np.diff(tables[..., 0], axis=0) > 0).all()
    return tables[:, 0, 0], tables[..., 1:]


def at_rest(points, order=2):
    points = torch.tensor(points, dtype=torch.float64)
    return torch.cat([points, *[0 * points] * (order - 1)], -1)


@pytest.fixture(autouse=True)
def no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The (Crazyswarm|Skybrush)")
        yield


@pytest.fixture(scope="module")
def show():
    """Two drones leave the floor under gravity. No constraint binds."""
    system = ts.LinearSystem.integrator_chain(2, 3, horizon=6.0, drift=GRAVITY)
    frames = {2.3: at_rest([[1, 0, 2], [1, 2, 2]]), 6.0: at_rest([[4, 0, 1], [4, 3, 1]])}
    limits = [
        InputLimit(20),
        StateLimit(5, [3, 4, 5]),
        Separation(1, [0, 1, 2]),
        Bounds(0, None, [2]),
    ]
    return ts.steer(
        at_rest([[0, 0, 0], [0, 2, 0]]), ts.Keyframes(frames), system, constraints=limits
    )


@pytest.fixture(scope="module")
def detour():
    """Two robots pass a pillar, at the limit of their input."""
    source, target = at_rest([[0, 0.3], [0, -0.6]]), at_rest([[6, 0.3], [6, -0.6]])
    limits = [InputLimit(1.0), Obstacle.ball([3, 0], 1.0), Separation(0.5, [0, 1])]
    path = ts.steer(source, target, ts.LinearSystem.integrator_chain(2, 2, 5.6), constraints=limits)
    assert path.feasible
    return path


def test_crazyswarm_holds_a_polynomial_plan_exactly(show, tmp_path):
    export = write_crazyswarm(show, tmp_path)
    times = show.times.numpy()
    places, durations = read_crazyswarm(tmp_path, times)
    assert durations == pytest.approx([2.3, 3.7])
    assert places[..., :3] == pytest.approx(show.states[..., :3].numpy(), abs=1e-8)
    assert not places[..., 3].any()
    assert (export.feasible, export.pieces, export.fits_memory) == (True, 2, True)
    assert export.margins == pytest.approx(show.margins.tolist(), rel=1e-3)
    assert (tmp_path / "drone_001.csv").read_text().startswith("duration,x^0,x^1,")


def test_a_hover_takes_the_two_pieces_that_crazyswarms_reader_needs(tmp_path):
    system, place = ts.LinearSystem.integrator_chain(2, 3, 6.0, drift=GRAVITY), at_rest([[0, 0, 1]])
    export = write_crazyswarm(
        ts.steer(place, place, system, constraints=[InputLimit(15)]), tmp_path
    )
    assert export.pieces == len(read_crazyswarm(tmp_path, np.zeros(1))[1]) == 2
    assert export.margins == pytest.approx([15 - 9.81])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_pieces_join_as_smoothly_as_the_plan(tmp_path, order):
    # With drag, the plan is no polynomial.
    A = np.eye(2 * order, k=2) - 1.5 * np.diag([0] * (2 * order - 2) + [1, 1])
    system = ts.LinearSystem(A, np.eye(2 * order)[:, -2:], horizon=8.0)
    ends = at_rest([[0, 1]], order), at_rest([[3, 2]], order)
    path = ts.steer(*ends, system, constraints=[InputLimit(50)])
    export = write_crazyswarm(path, tmp_path, height=1.5, pieces=3)
    joints = np.cumsum(read_crazyswarm(tmp_path, np.zeros(1))[1])
    for k in range(order):
        before, after = (read_crazyswarm(tmp_path, joints + by, k)[0] for by in (-1e-9, 1e-9))
        assert before == pytest.approx(after, abs=1e-6)
    assert read_crazyswarm(tmp_path, joints)[0][-1, 0] == pytest.approx([3, 2, 1.5, 0])
    assert export.margins == pytest.approx(path.margins.tolist(), abs=0.1)


@pytest.mark.parametrize("pieces", [2, None])
def test_crazyswarms_margins_are_those_of_the_files(detour, tmp_path, pieces):
    with warnings.catch_warnings(record=True, action="always") as caught:
        export = write_crazyswarm(detour, tmp_path, height=1, pieces=pieces)
    times = np.linspace(0, 5.6, 5601)
    places, inputs = (read_crazyswarm(tmp_path, times, k)[0][..., :2] for k in (0, 2))
    slacks = [
        1 - np.linalg.norm(inputs, axis=-1).max(),
        np.linalg.norm(places - [3, 0], axis=-1).min() - 1,
        min(pdist(each)[0] for each in places) - 0.5,
    ]
    assert export.margins == pytest.approx(slacks, abs=1e-3)
    assert export.feasible is (pieces is None) is bool(min(slacks) >= 0)
    assert any("not feasible: InputLimit(1)" in str(w.message) for w in caught) is (pieces == 2)


def test_a_plan_too_long_for_a_drones_memory_says_so(tmp_path):
    frames = {k + 1.0: at_rest([[k % 2, k % 3, 1]], 1) for k in range(40)}
    path = ts.steer(at_rest([[1, 1, 1]], 1), ts.Keyframes(frames), ts.systems.Integrator(40.0))
    with pytest.warns(UserWarning, match="have 40 pieces, but a drone's memory holds 31.*stray"):
        export = write_crazyswarm(path, tmp_path)
    assert (export.pieces, export.fits_memory) == (40, False)
    with pytest.warns(UserWarning, match="over the tolerance of 0.01"):
        export = write_crazyswarm(path, tmp_path, pieces=31)
    assert export.fits_memory
    assert len(read_crazyswarm(tmp_path, np.zeros(1))[1]) == 31


def test_skybrush_holds_samples_of_the_plan(show, tmp_path):
    export = write_skybrush(show, tmp_path / "show.zip", rate=10)
    times, places = read_skybrush(tmp_path / "show.zip")
    assert times == pytest.approx(show.times.numpy())
    assert places == pytest.approx(show.states[..., :3].numpy(), abs=1e-8)
    thrusts = np.diff(places, 2, axis=0) / 0.1**2 - GRAVITY[3:]
    speeds = np.diff(places, axis=0) / 0.1
    slacks = [most - np.linalg.norm(v, axis=-1).max() for most, v in [(20, thrusts), (5, speeds)]]
    assert export.margins == pytest.approx([*slacks, 1, 0], abs=1e-3)
    assert export.feasible


@pytest.mark.parametrize(("rate", "fps"), [(5, 25), (10, 30), (25, 25), (50, 50)])
def test_skybrush_puts_each_sample_on_its_own_frame(show, tmp_path, rate, fps):
    write_skybrush(show, tmp_path / "show.zip", rate=rate)
    with ZipFile(tmp_path / "show.zip") as archive:
        seconds = np.loadtxt(archive.open("drone_000.csv"), delimiter=",", skiprows=1)[:, 0] / 1000
    frames = ((seconds - seconds[0]) * fps).astype(int)  # The import truncates.
    assert frames.tolist() == list(range(0, 6 * fps + 1, fps // rate))


def test_skybrush_sees_a_corner_cut_between_samples(detour, tmp_path, monkeypatch):
    monkeypatch.setattr("torchslice.files.drones.flight._PIECES_AT_ONCE", 2)
    with pytest.warns(ts.ConstraintWarning, match=r"Obstacle\.ball.* is broken.*Set rate= higher"):
        export = write_skybrush(detour, tmp_path / "a.zip", height=2, rate=0.9, tolerance=1)
    times, places = read_skybrush(tmp_path / "a.zip")
    assert np.linalg.norm(places[..., :2] - [3, 0], axis=-1).min() > 1
    between = np.linspace(places[:-1], places[1:], 2000)[..., :2]
    least = np.linalg.norm(between - [3, 0], axis=-1).min() - 1
    assert export.feasible is False
    assert export.margins[1] == pytest.approx(least, rel=1e-3)
    assert (times[-1], set(places[..., 2].flat)) == (5.6, {2})


def test_skybrush_raises_its_rate_until_the_files_will_do(detour, tmp_path):
    # A chord strays by up to |a| h² / 8, which is 0.005 at 5 samples a second and 0.00125 at 10.
    export = write_skybrush(detour, tmp_path / "a.zip", height=2, tolerance=0.002)
    assert (export.feasible, export.rate) == (True, 10)
    assert export.deviation == pytest.approx(0.00125, rel=0.02)


def test_the_files_of_a_replanned_flight_start_when_it_does(show, tmp_path):
    start = 1.23456
    later = show.replan(start, show.states[12] + 0.01)
    times, planned = later.times.numpy() - start, later.states[..., :3].numpy()
    export = write_crazyswarm(later, tmp_path / "pieces")
    places, durations = read_crazyswarm(tmp_path / "pieces", times)
    assert durations.sum() == pytest.approx(6 - start)
    assert places[..., :3] == pytest.approx(planned, abs=1e-8)
    assert export.margins == pytest.approx(later.margins.tolist(), rel=1e-3)
    assert write_skybrush(later, tmp_path / "a.zip").feasible
    times, places = read_skybrush(tmp_path / "a.zip")
    assert times[[0, -1]].tolist() == [0, 4.766]
    assert places[[0, -1]] == pytest.approx(planned[[0, -1]])


def test_a_constraint_on_the_time_reads_the_plans_own_clock(tmp_path):
    class Behind(Constraint):
        def slack(self, t, x, u):
            return t + 0.5 - x[:, 0]

    ends = at_rest([[0, 0, 1]], 1), at_rest([[1, 0, 1]], 1)
    later = ts.steer(*ends, constraints=[Behind()]).replan(0.75, at_rest([[0.75, 0, 1]], 1))
    assert write_skybrush(later, tmp_path / "a.zip").margins == pytest.approx([0.5], abs=0.01)


@pytest.mark.parametrize("plant", ["unicycle", "sampled"])
def test_what_positions_do_not_fix_is_not_called_feasible(tmp_path, plant):
    if plant == "unicycle":
        system, ends = ts.NonlinearSystem.unicycle(4.0), [[[0.0, 0, 0]], [[2.0, 1, 0]]]
    else:
        system = ts.LinearSystem.integrator_chain(2, 2, 4.0).sampled(20)
        ends = [[[0.0, 0, 0, 0]], [[2.0, 1, 0, 0]]]
    limits = [InputLimit(9), Obstacle.ball([4, 1], 1)]
    path = ts.steer(*torch.tensor(ends).double(), system, constraints=limits)
    with pytest.warns(ts.ConstraintWarning, match=r"not checked against InputLimit\(9\):"):
        export = write_crazyswarm(path, tmp_path, height=1)
    assert export.feasible is None
    assert export.margins == pytest.approx([np.nan, 1], abs=1e-3, nan_ok=True)
    places, _ = read_crazyswarm(tmp_path, path.times.numpy())
    assert places[..., :2] == pytest.approx(path.states[..., :2].numpy(), abs=1e-3)


def test_a_velocity_is_not_taken_for_a_position(tmp_path):
    system = ts.LinearSystem(np.kron(np.eye(2), [[0, 1], [0, 0]]), np.kron(np.eye(2), [[0], [1]]))
    path = ts.steer(*torch.tensor([[[0.0, 0, 1, 0]], [[2.0, 0, 3, 0]]]).double(), system)
    with pytest.raises(ValueError, match="1 is the velocity of 0"):
        write_skybrush(path, tmp_path / "a.zip", height=1)
    write_skybrush(path, tmp_path / "a.zip", positions=[2, 0], height=1)
    assert read_skybrush(tmp_path / "a.zip")[1][-1, 0] == pytest.approx([3, 2, 1])


def test_a_plan_on_a_gpu_is_exported(tmp_path, gpu):
    ends = (at_rest([[x, 0, 1]], 1).to(gpu.device) for x in (0, 1))
    path = ts.steer(*ends, constraints=[InputLimit(3)])
    assert write_crazyswarm(path, tmp_path / "a").margins == pytest.approx([2], abs=1e-3)


def test_mistakes_are_refused_and_nothing_is_written(show, detour, tmp_path):
    points = torch.zeros(2, 1, 3)
    for path, options, message in [
        (detour, {}, "lie in a plane"),
        (show, {"height": 1}, "is the height already"),
        (show, {"positions": [0, 1, 6]}, "two or three different states"),
        (show, {"positions": [0, 1, -6]}, "two or three different states"),
        (show, {"pieces": 1}, "at least 2"),
        (ts.steer(points, points + 1), {}, "holds one swarm"),
        (show.states, {}, "the trajectory of ts.steer"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_crazyswarm(path, tmp_path / "out", **options)
    with pytest.raises(ValueError, match="must end in"):
        write_skybrush(show, tmp_path / "show.csv")
    with pytest.raises(ValueError, match="at most 1000"):
        write_skybrush(show, tmp_path / "show.zip", rate=2000)
    assert list(tmp_path.iterdir()) == []


def test_files_of_a_larger_swarm_are_not_left_among_the_new(show, tmp_path):
    (tmp_path / "drone_002.csv").touch()
    with pytest.raises(ValueError, match="another number of drones"):
        write_crazyswarm(show, tmp_path)


@pytest.mark.parametrize("write", [ts.files.write_crazyswarm, ts.files.write_skybrush])
def test_files_keep_the_allowance_for_float32_points(write, tmp_path):
    pads = torch.zeros(6, 6)
    pads[:, 0] = 0.3 * torch.arange(6)
    plant, rule = ts.LinearSystem.integrator_chain(2, 3, 4.0), Separation(0.3, [0, 1, 2])
    path = ts.steer(pads, ts.Paired(pads + torch.eye(6)[2]), plant, constraints=[rule])
    assert write(path, tmp_path / "show.zip").feasible


@pytest.mark.parametrize("write", [ts.files.write_crazyswarm, ts.files.write_skybrush])
def test_files_may_rest_on_a_roof_as_the_plan_does(write, tmp_path):
    start, roof, goal = np.pad([[[0.0, 0, 3]], [[5, 0, 2]], [[10, 0, 3]]], [(0, 0), (0, 0), (0, 3)])
    show, plant = ts.Keyframes({(4, 6): roof, 10: goal}), ts.LinearSystem.integrator_chain(2, 3, 10)
    path = ts.steer(start, show, plant, constraints=[Obstacle.box([4, -1, 0], [6, 1, 2])])
    assert write(path, tmp_path / "show.zip").feasible
