"""The flight experiment's plant and measures against closed forms, and its small run."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from experiments.flight import Config, courses, tasks
from experiments.flight.courses import GRAVITY, STEP
from experiments.flight.flights import SUBSTEPS, Disturbances, Flight, fly_point_masses
from experiments.flight.quadrotors import fly_quadrotors
from experiments.runner import CONFIGS, load_config


@pytest.fixture
def config():
    return load_config(Config, CONFIGS / "flight.yaml", small=True)


def test_a_heavy_drone_sinks_on_the_planned_thrust():
    hover = lambda t, x, step: -GRAVITY[None]  # noqa: E731
    positions = fly_point_masses(np.zeros((1, 3)), hover, 1.0, Disturbances(0, 1.1, 0), 0)
    times = np.linspace(0, 1, len(positions))
    assert positions[:, 0, 2] == pytest.approx(-9.81 / 11 * times**2 / 2)


@pytest.mark.parametrize(
    ("late", "moved", "seen"), [(None, 20, 19), ("input", 19, 18), ("reading", 20, 18)]
)
def test_a_delay_holds_back_the_input_or_the_reading(late, moved, seen):
    speeds = []

    def push(t, x, step):
        speeds.append(x[0, 3])
        return np.array([[1, 0, 9.81]])

    positions = fly_point_masses(np.zeros((1, 3)), push, 1.0, Disturbances(0, 1, 0, late), 0)
    assert positions[-1, 0, 0] == pytest.approx((moved * STEP) ** 2 / 2)
    assert speeds[-1] == pytest.approx(seen * STEP)


@pytest.mark.parametrize("aside", [0.5, 0.6])
def test_a_collision_between_two_steps_is_seen(aside):
    positions = np.tile([[20.0, 0, 5], [20, aside, 5]], (SUBSTEPS + 1, 1, 1))
    positions[:, 0, 0] += np.arange(SUBSTEPS + 1) - 2
    flight = Flight.of(courses.crossing(2), positions[:1], positions)
    assert flight.gaps["drones"].min() == pytest.approx(aside)
    assert flight.collides == (aside < 0.54)
    assert flight.errors == pytest.approx([0, SUBSTEPS])


def test_only_tracking_survives_the_disturbances(config, tmp_path):
    rows = tasks.disturbed(config, tmp_path)
    assert [row["with_a_collision"] for row in rows] == [0, 0, 1, 1]
    assert rows[0]["later_error"] < 0.25


def test_a_new_plan_keeps_the_rules_and_the_goals(config, tmp_path):
    (row,) = tasks.replanning(config, tmp_path)["upsets"]
    assert (row["keep_the_thrust"], row["wrongly_called_feasible"]) == (1, 0)
    assert row["worst_deeper_by"] < 0.05
    assert row["worst_miss"] < 1e-6


def test_rotorpy_realizes_the_thrust_and_holds_no_position():
    pytest.importorskip("rotorpy")
    policies = [lambda t, x, step, up=up: x.new_tensor([[0, 0, up]] * 2) for up in (9.81, 10.81)]
    winds = torch.zeros(10, 2, 2, 3, dtype=torch.float64)
    winds[:, :, 1, 0] = 3
    hovering, rising = fly_quadrotors(np.zeros((2, 3)), policies, ["hummingbird"] * 2, winds)[:, -1]
    assert hovering[0] == pytest.approx(0, abs=1e-5)
    assert hovering[1, 0] > 0.1
    assert rising[0, 2] == pytest.approx(0.5**2 / 2, rel=0.2)  # less, by the rotors' drag


def test_only_tracking_holds_the_quadrotors_in_wind(config, tmp_path, monkeypatch):
    pytest.importorskip("rotorpy")
    show = courses.show(config.quadrotors)
    hop = replace(show, formations={5.0: show.starts + 1})  # the whole show takes half a minute
    monkeypatch.setattr(courses, "show", lambda count: hop)
    tracked, _, untracked = tasks.quadrotors(config, tmp_path)
    assert tracked["with_a_collision"] == 0
    assert tracked["later_error"] < 0.5 < untracked["later_error"]
    assert (tmp_path / "flight.png").exists()
