"""Programs that extend the library as the manual of release b545583 says still run."""

import pytest
import torch
from torch.testing import assert_close

import torchslice as ts

from .cases import chain
from .cases_b545583 import FEW, LEFT_AT_REST, MIDWAY, PLACES, RIGHT_AT_REST, robots
from .cases_b545583 import after_the_defaults as staged
from .extensions import Conveyor, GoTo, Hurry, Patrol, Swimmer, Watch

KEYFRAMES = ts.Keyframes({0.5: MIDWAY, 2.0: PLACES})


def conveyor_as_matrices():
    own = Conveyor()
    return ts.LinearSystem(torch.zeros(2, 2), own.gears.diag(), own.horizon, drift=own.belt)


def test_a_system_needs_only_velocity_and_connect():
    path = ts.steer(FEW, PLACES, Swimmer(), times=2)
    assert path.converged
    assert_close(path.final, PLACES[path.assignment])
    assert_close(path.states[1], (FEW + path.final) / 2)
    with pytest.raises(ValueError, match="correction"):
        ts.PlannedRollout(Swimmer()).policy(FEW, PLACES)(0.1, FEW)
    with pytest.raises(ValueError, match="Keyframes"):
        ts.steer(FEW, ts.Keyframes({0.5: MIDWAY, 1.0: PLACES}), Swimmer())


@pytest.mark.parametrize("target", [PLACES, KEYFRAMES], ids=["connect", "through and leg"])
def test_a_system_with_closed_forms_plans_as_its_matrices_do(target):
    own, expected = (
        ts.steer(FEW, target, system, times=4) for system in (Conveyor(), conveyor_as_matrices())
    )
    assert own.converged
    for name in "states", "controls", "cumulative_energy", "assignments":
        assert_close(getattr(own, name), getattr(expected, name))


@pytest.mark.parametrize("step", [None, 0.25])
def test_a_policy_adds_the_correction_of_the_system(step):
    rollout = ts.PlannedRollout(system := Conveyor(), times=4)
    path, policy = rollout(FEW, PLACES), rollout.policy(FEW, PLACES)
    pushed = policy(0.5, path.states[1] + 0.3, step=step)
    assert_close(pushed, path.control(0.5) - 0.3 / system.gears / 1.5)


def test_an_exact_metric_serves_the_baselines():
    systems = Conveyor(), conveyor_as_matrices()
    assert_close(*(ts.baselines.minimum_energy(FEW, PLACES, each) for each in systems))


def test_a_stage_sets_the_input():
    plain, path = ts.steer(FEW, PLACES), ts.steer(FEW, PLACES, stages=staged(Hurry()), times=2)
    assert path.converged
    assert_close(path.states[1], plain.final)
    assert_close(path.energy, 2 * plain.energy)


def test_a_stage_sets_the_goals():
    assert_close(ts.steer(FEW, PLACES, chain(), stages=[GoTo(PLACES)]).final, PLACES)


def test_a_stage_runs_once_for_each_keyframe_and_sees_only_its_states():
    watch, place = Watch(), MIDWAY[:, :1]
    target = ts.Keyframes({0.5: ts.Marginal(place, [0]), 2.0: PLACES})
    ts.steer(FEW, target, chain(), stages=[ts.planning.Land(), watch], times=2)
    first, last = watch.plans
    assert [len(plan.frames) for plan in watch.plans] == [1, 2]
    assert [plan.task.system.state_dimension for plan in watch.plans] == [1, 2]
    assert [plan.task.plant.state_dimension for plan in watch.plans] == [2, 2]
    assert [(pin.time, pin.states) for pin in last.motion.pins] == [(0.5, (0,)), (2.0, (0, 1))]
    assert_close(first.task.source.points, FEW[:, :1])
    assert_close(first.task.target.points, place)
    assert_close(first.goals, place[first.assignment])
    assert_close(last.frames[0].goals, first.goals)
    assert_close(last.motion.state(0.5)[:, :1], first.goals)
    assert_close(last.motion.state(2.0), last.goals)


def test_a_constraint_needs_only_its_slack_and_its_clip_joins_the_policy():
    def least_slack(path):
        times = path.times.repeat_interleave(len(LEFT_AT_REST))
        return Patrol().slack(times, path.states.flatten(0, 1), None).min()

    laws, rollout = (
        (LEFT_AT_REST, RIGHT_AT_REST),
        ts.PlannedRollout(robots(), constraints=[Patrol()]),
    )
    path = rollout(*laws)
    assert path.converged
    assert path.feasible
    assert least_slack(ts.steer(*laws, robots())) < 0 <= least_slack(path)
    assert rollout.policy(*laws)(1.0, LEFT_AT_REST + 500).abs().max() <= 5
