"""The samples that release b545583 added to those of cases.py, through public names only.

The stored outputs depend on all of this, so change nothing.
"""

import json
from functools import partial

import numpy as np
import torch
from torch import nn

import torchslice as ts
from torchslice.cli import main
from torchslice.constraints import Bounds, InputLimit, Obstacle, Separation, StateLimit
from torchslice.planning import default_stages
from torchslice.systems import Integrator, Motion

from . import cases, extensions
from .cases import SOURCE, START, TARGET, Case, attributes, chain, double, noise, oscillator, sliced

FEW, PLACES, MIDWAY = SOURCE[:4].clone(), TARGET[:4].clone(), noise(10, 4, 2) + 1
# Three robots in a column, which must cross the plane from x = 0 to x = 4.
LEFT = double([[0, -1], [0, 0.1], [0, 1]])
RIGHT = double([[4, -0.9], [4, 0.2], [4, 1.1]])
LEFT_AT_REST, RIGHT_AT_REST = (torch.cat([each, 0 * each], 1) for each in (LEFT, RIGHT))
POSES = double([[0, 0, 0.2], [0, 1, -0.1]])
PARKED = double([[2, 0.3, 0], [2, 1.4, 0.3]])
HANGING, SWUNG = double([[0, 0], [0.2, 0.1]]), double([[0.6, 0], [0.9, 0]])
COVARIATE, LABELS = noise(11, 200, 1), torch.arange(200) % 2


def falling():
    return ts.LinearSystem.integrator_chain(2, 1, 2.0, drift=[0, -9.81])


def windy():
    drift = partial(torch.lerp, double([0, 1]), double([1, -1]))
    return ts.LinearSystem(double([[0, 1], [-1, -0.2]]), double([[1, 0], [0.3, 1]]), drift=drift)


def upright():
    return ts.LinearSystem([[0, 1], [9.81, 0]], [0, 1], horizon=6.0)


def digital():
    return ts.DiscreteSystem([[1, 0.25], [-0.1, 0.9]], [0.1, 0.3], 8, 0.25, drift=[0, -0.2])


def digital_varying():
    return ts.DiscreteSystem(torch.eye(2) + noise(12, 8, 2, 2) / 8, noise(13, 8, 2, 1), 8, 0.25)


def robots():
    return ts.LinearSystem.integrator_chain(2, 2, 4.0)


def unicycle():
    return ts.NonlinearSystem.unicycle(2.0)


def pendulum():
    return ts.NonlinearSystem.pendulum(1.0, gravity=2.0, length=1.5, damping=0.1)


class Sail(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("gain", torch.tensor([1.0, 2.0]))

    def forward(self, t, x, u):
        return extensions.boat(t, x, self.gain * u)


def ball():
    return Obstacle.ball([2, 0.4], 0.6)


def grid():
    occupied = torch.zeros(4, 4, dtype=torch.bool)
    occupied[1:3, 2] = True
    return Obstacle.grid(occupied, cell=0.5, origin=[1, -1], clearance=0.1)


def position_then(last, time=0.5, horizon=2.0):
    return ts.Keyframes({time: ts.Marginal(MIDWAY[:, :1].clone(), [0]), horizon: last})


def after_the_defaults(stage):
    return [*default_stages(), stage]


def planned(system=None, source=FEW, target=PLACES, **options):
    """A rollout, and the laws to give it."""
    return ts.PlannedRollout(system, sliced(), 4, **options), source, target


def crossing(*constraints, system=None, target=RIGHT_AT_REST):
    return planned(system or robots(), LEFT_AT_REST, target, constraints=constraints)


def read_plan(path):
    end = path.times[-1].item()
    names = (
        "times states final weights controls energy cumulative_energy converged residual "
        "coordinate_errors iterations assignment assignments arrived local_optimum feasible "
        "margins infeasibility"
    )
    read = attributes(path, names)
    read["control"] = [path.control(part * end) for part in (0.07, 0.4, 0.93, 1)]
    if path.constraints:
        read["margins_at"] = path.margins_at([0.1 * end, 0.55 * end])
    return read


def read_linear_plan(path):
    return read_plan(path) | {"z": path.transformed_energy, "bounds": path.energy_bounds()}


def inputs_of(policy, source, step):
    """On the plan and off it, in continuous time and held, and after the end."""
    moved = source + noise(14, *source.shape).to(source.dtype) / 10
    free = [policy(0, source), policy(0.3, moved), policy(0.8, moved), policy(99, moved)]
    return free + [policy(t, moved, step=step) for t in (0, 0.25, 0.75)]


def read_plan_policy(policy):
    return attributes(policy, "goal feasible") | {"inputs": inputs_of(policy, policy.goal, 0.25)}


def path_of(request):
    rollout, source, target = request()
    return rollout(source, target)


def policy_of(request, is_used=False):
    rollout, source, target = request()
    policy = rollout.policy(source, target)
    if is_used:
        policy(0.1, source + 0.1)
        policy(0.25, source + 0.1, step=0.25)
    return policy


def plans(requests, read_path, used=None):
    """For each request, its trajectory and its policy. For all or the `used`, also after use."""
    made = {}
    for name, request in requests.items():
        made[f"plan_{name}"] = Case(partial(path_of, request), read_path)
        made[f"plan_{name}_policy"] = Case(partial(policy_of, request), read_plan_policy)
    for name in used or requests:
        build = partial(policy_of, requests[name], is_used=True)
        made[f"plan_{name}_policy_used"] = Case(build, read_plan_policy)
    return made


LINEAR = {
    "integrator": planned,
    "integrator_float32": lambda: planned(Integrator(2.0), FEW.float(), PLACES.float()),
    "integrator_keyframes": lambda: planned(target=position_then(PLACES)),
    "constant": lambda: planned(oscillator()),
    "batched": lambda: planned(chain(), noise(15, 2, 4, 2)),
    "varying": lambda: planned(cases.varying()),
    "drift": lambda: planned(falling()),
    "varying_drift": lambda: planned(windy()),
    "discrete": lambda: planned(digital()),
    "discrete_varying": lambda: planned(digital_varying()),
    "discrete_keyframes": lambda: planned(falling().sampled(8), target=position_then(PLACES)),
    "marginal": lambda: planned(chain(), target=ts.Marginal(PLACES[:, :1].clone(), [0])),
    "keyframes": lambda: planned(chain(), target=position_then(PLACES)),
    "whole_keyframes": lambda: planned(falling(), target=ts.Keyframes({0.5: MIDWAY, 2: PLACES})),
    "own_stage": lambda: planned(stages=after_the_defaults(extensions.Hurry())),
}
# These have no normalized state, or take long to integrate it.
WITHOUT_NORMAL_FORM = {
    "unstable": lambda: planned(upright()),
    "own_stage_on_a_plant": lambda: planned(chain(), stages=after_the_defaults(extensions.Jolt())),
    "own_system": lambda: planned(extensions.Conveyor()),
    "own_system_keyframes": lambda: planned(
        extensions.Conveyor(), target=ts.Keyframes({0.5: MIDWAY, 2: PLACES})
    ),
}
CONSTRAINED = {
    "ball": lambda: crossing(ball()),
    "box": lambda: crossing(Obstacle.box([1.5, -0.2], [2.5, 0.5], clearance=0.05)),
    "grid": lambda: crossing(grid()),
    "limits": lambda: crossing(InputLimit(1.3), StateLimit([1.45, 1], [2, 3])),
    "bounds_and_separation": lambda: crossing(
        ball(), Bounds([-1, -1.3], [5, 1.8], [0, 1]), Separation(0.7, [0, 1])
    ),
    "slack_limit": lambda: crossing(InputLimit([2, float("inf")])),
    "infeasible": lambda: crossing(Separation(1.5, [0, 1])),
    "own_constraints": lambda: crossing(
        extensions.Patrol(), Obstacle(extensions.disc, [0, 1], lipschitz=1)
    ),
    "constrained_integrator": lambda: planned(None, LEFT, RIGHT, constraints=[ball()]),
    "constrained_discrete": lambda: crossing(ball(), system=robots().sampled(16)),
    "constrained_keyframes": lambda: crossing(
        ball(),
        InputLimit(3.0),
        target=ts.Keyframes({1.0: ts.Marginal(LEFT + double([0.7, 0]), [0, 1]), 4: RIGHT_AT_REST}),
    ),
}
NONLINEAR = {
    "unicycle": lambda: planned(unicycle(), POSES, PARKED),
    "unicycle_keyframes": lambda: planned(
        unicycle(),
        POSES,
        ts.Keyframes({1.0: ts.Marginal(double([[1, 0.3], [1, 1]]), [0, 1]), 2.0: PARKED}),
    ),
    "unicycle_constrained": lambda: planned(
        unicycle(),
        POSES,
        ts.Marginal(PARKED[:, :2].clone(), [0, 1]),
        constraints=[Obstacle.ball([1, 0.25], 0.2), InputLimit(3.0)],
    ),
    "pendulum": lambda: planned(pendulum(), HANGING, SWUNG),
    "pendulum_keyframes": lambda: planned(
        pendulum(), HANGING, ts.Keyframes({0.5: ts.Marginal(double([[0.2], [0.6]]), 0), 1: SWUNG})
    ),
    "pendulum_constrained": lambda: planned(
        pendulum(), HANGING, SWUNG, constraints=[StateLimit(0.9, [1])]
    ),
    "module": lambda: planned(ts.NonlinearSystem(Sail(), 2, 2, knots=4), HANGING, SWUNG),
}
PAPER = {
    "discrete": lambda: cases.ltv(digital(), "finite_step"),
    "drift": lambda: cases.ltv(falling(), "finite_step"),
    "varying_drift": lambda: cases.ltv(windy(), "instantaneous"),
    "own_gain": lambda: ts.IntegratorRollout(cases.controller(extensions.Gentle()), 4),
}


def read_paper_policy(policy):
    return inputs_of(policy, SOURCE, 0.25)


def paper_cases(name, make):
    def used_policy():
        return cases.used(make().policy(SOURCE, TARGET), 0.25, SOURCE + 0.1)

    return {
        f"paper_{name}": cases.path_of(make),
        f"paper_{name}_rollout": Case(make, cases.read_rollout),
        f"paper_{name}_policy": Case(lambda: make().policy(SOURCE, TARGET), read_paper_policy),
        f"paper_{name}_policy_used": Case(used_policy, read_paper_policy),
    }


def read_dynamics(system):
    x, u = noise(16, 3, system.state_dimension), noise(17, 3, system.input_dimension)
    names = "horizon state_dimension input_dimension has_exact_metric sample_times is_shot"
    read = attributes(system, names) | {"coast": system.coast(x)}
    return read if system.sample_times is not None else read | {"ẋ": system.velocity(0.3, x, u)}


def read_motion(motion):
    times = double([0, 0.25, 0.75, 1])
    return attributes(motion, "starts breakpoints is_least_energy") | {
        "pins": [attributes(pin, "time states") for pin in motion.pins],
        "controls": motion.controls(times),
        "states": motion.states(times),
        "follow": list(motion.follow(times)),
        "feedback": motion.feedback(0.25, motion.starts + 0.1, 0.25),
    }


def read_linear_dynamics(system):
    connected = read_motion(system.connect(FEW, PLACES))
    return read_dynamics(system) | {"normalize": system.normalize(FEW), "connect": connected}


def watched(request):
    """The plans that a last stage is shown, one for each keyframe."""
    rollout, source, target = request()
    watch = extensions.Watch()
    ts.steer(source, target, rollout.system, 0, times=2, stages=after_the_defaults(watch))
    return watch.plans


def leg_of(request):
    """What a stage gets as its system at the last keyframe, and the starts that go with it."""
    task = watched(request)[-1].task
    return task.system, task.starts


def read_leg(stored):
    system, starts = stored
    ends = system.coast(starts)
    return [system.horizon, ends, system.normalize(ends), system.denormalize(ends)]


def every_constraint():
    return [
        InputLimit(1.3),
        InputLimit([1, 2]),
        StateLimit(1.5, [2, 3]),
        Bounds([-1, -2], None, [0, 1]),
        ball(),
        Obstacle.box([1.5, -0.2], [2.5, float("inf")], clearance=0.05),
        grid(),
        Obstacle(extensions.disc, [0, 1]),
        extensions.Patrol(),
        Separation(0.7, [0, 1]),
    ]


def read_constraints(constraints):
    t, x, u = noise(18, 6).abs(), noise(19, 6, 4) + double([2, 0, 0, 0]), 3 * noise(20, 6, 2)
    # A separation has no slack for one particle alone.
    alone = [each for each in constraints if not isinstance(each, Separation)]
    return [list(map(repr, constraints)), [[each.slack(t, x, u), each.clip(u)] for each in alone]]


def read_settings(rollout):
    return attributes(rollout, "land tolerance max_iterations") | {
        "system": read_dynamics(rollout.system),
        "constraints": read_constraints(rollout.constraints),
    }


def staged_rollout():
    stages = [ts.planning.Slice(), ts.planning.MatchColumns(), ts.planning.Refine()]
    stages += [ts.planning.Land(), ts.planning.Reassign(), extensions.Jolt()]
    return ts.PlannedRollout(chain(), sliced(), 4, land=True, stages=stages)


def read_steering_to(target):
    return read_plan(ts.steer(FEW, target, chain(), 0, times=2))


LINEAR_SYSTEMS = {
    "drift": falling,
    "varying_drift": windy,
    "varying": cases.varying,
    "discrete": digital,
    "discrete_varying": digital_varying,
    "sampled": lambda: falling().sampled(8),
}
# Building one of these anew must give the release's numbers too.
REPRODUCIBLE = {
    **plans(LINEAR, read_linear_plan),
    **plans(WITHOUT_NORMAL_FORM, read_plan),
    "plan_swimmer": Case(lambda: path_of(lambda: planned(extensions.Swimmer())), read_plan),
    **{key: case for each in PAPER.items() for key, case in paper_cases(*each).items()},
    **{f"plant_{name}": Case(make, read_linear_dynamics) for name, make in LINEAR_SYSTEMS.items()},
    **{
        f"snapshot_{name}": Case(lambda make=make: make().snapshot(), read_linear_dynamics)
        for name, make in LINEAR_SYSTEMS.items()
    },
    "paper_mixture_policy": Case(
        lambda: cases.integrator().policy(SOURCE, cases.MIXTURE), read_paper_policy
    ),
    "plant_unstable": Case(upright, read_dynamics),
    "plant_unicycle": Case(unicycle, read_dynamics),
    "plant_pendulum": Case(pendulum, read_dynamics),
    "plant_function": Case(lambda: ts.NonlinearSystem(extensions.boat, 2, 2), read_dynamics),
    "plant_own": Case(extensions.Conveyor, read_linear_dynamics),
    "snapshot_unicycle": Case(lambda: unicycle().snapshot(), read_dynamics),
    "frozen_drift": Case(lambda: windy().frozen(), cases.read_frozen),
    "motion_straight": Case(lambda: Integrator(2.0).connect(FEW, PLACES), read_motion),
    "motion_keyframes": Case(lambda: watched(LINEAR["keyframes"])[-1].motion, read_motion),
    "motion_integrated": Case(
        lambda: Motion(oscillator().snapshot(), FEW, partial(extensions.hurried, PLACES), [0.5]),
        read_motion,
    ),
    "leg": Case(lambda: leg_of(LINEAR["keyframes"]), read_leg),
    "constraints": Case(every_constraint, read_constraints),
    "marginal": Case(lambda: ts.Marginal(PLACES[:, 1:].clone(), [1]), read_steering_to),
    "keyframes": Case(lambda: position_then(ts.Cloud(PLACES)), read_steering_to),
    "rollout_stages": Case(staged_rollout, lambda rollout: read_plan(rollout(FEW, PLACES))),
    "rollout_constraints": Case(lambda: crossing(*every_constraint())[0], read_settings),
    "rollout_nonlinear": Case(lambda: planned(unicycle(), land=False)[0], read_settings),
}


def conditional_flow(context):
    data = cases.flow_data() + context.reshape(200, 1)
    return ts.SlicedFlow(3, max_layers=3).fit(START, data, context=context)


def read_conditional(flow):
    context = (LABELS if flow.classes else COVARIATE)[:12]
    given = {"context": context}
    return attributes(flow, "converged coordinate_errors dimension depth classes covariates") | {
        "to": flow(SOURCE, **given),
        "back": flow.inverse(SOURCE, **given),
        "log_prob": flow.log_prob(SOURCE, **given),
        "sample": flow.sample(12, **given),
    }


def estimator():
    from torchslice.flow import FlowEstimator

    model = FlowEstimator(max_layers=3, random_state=0)
    return model.fit(cases.flow_data().numpy(), context=["cat", "dog"] * 100)


def read_estimator(model):
    rows, given = SOURCE.numpy(), {"context": ["dog"] * 12}
    methods = model.transform, model.inverse_transform, model.score_samples
    arrays = [*(method(rows, **given) for method in methods), model.sample(12, 0, **given)]
    return [model.converged_, model.flow_.dimension, *map(torch.as_tensor, arrays)]


def read_closed_loop(loop):
    return attributes(loop, "times states final energies")


def closed_loop():
    with torch.no_grad():
        return cases.distillation().steer(SOURCE.float(), 2)


# A later release may solve or fit these better, but a stored one keeps its outputs.
FITTED = {
    **plans(CONSTRAINED, read_plan),
    # Use leaves no trace in these policies' pickles, and each takes a second to read.
    **plans(NONLINEAR, read_plan, used=["unicycle"]),
    "motion_nonlinear": Case(lambda: pendulum().connect(HANGING, SWUNG), read_motion),
    "leg_nonlinear": Case(lambda: leg_of(NONLINEAR["pendulum_keyframes"]), read_leg),
    "flow_covariates": Case(lambda: conditional_flow(COVARIATE), read_conditional),
    "flow_classes": Case(lambda: conditional_flow(LABELS), read_conditional),
    "flow_shortest": Case(
        lambda: ts.SlicedFlow(3, max_layers=3, shortest=True).fit(START, cases.flow_data()),
        cases.read_density,
    ),
    "flow_transform_of_a_class": Case(
        lambda: conditional_flow(LABELS).as_transform(context=1), cases.read_transform
    ),
    "flow_estimator": Case(estimator, read_estimator),
    "closed_loop": Case(closed_loop, read_closed_loop),
    "rollout_tuned": Case(
        lambda: cases.trained(cases.tuning()).rollout(seed=0),
        lambda rollout: cases.read_path(rollout(SOURCE.float(), TARGET.float())),
    ),
}


def state_dict_of(case, blank):
    def read(file):
        module = blank()
        module.load_state_dict(torch.load(file, weights_only=True))
        return case.read(module)

    return Case(lambda file: torch.save(case.build().state_dict(), file), read)


def checkpoint_of(make, read, kind, **arguments):
    def load(file):
        given = {name: build() for name, build in arguments.items()}
        return read(getattr(ts.training, kind).load_from_checkpoint(file, **given))

    return Case(lambda file: cases.trained(make()).trainer.save_checkpoint(file), load)


def command(*words):
    assert not main([str(word) for word in words])


def table(file, points, **columns):
    cells = zip(*points.T.tolist(), *columns.values(), strict=True)
    rows = [["x", "y", *columns], *cells]
    file.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return file


def write_flow_file(file):
    pets = table(file.with_name("pets.csv"), cases.flow_data(), kind=["cat", "dog"] * 100)
    command("fit", "normal", pets, "--context", "kind", "--out", file)


def read_flow_file(file):
    pets = table(file.with_name("new.csv"), FEW, kind=["dog", "cat"] * 2)
    moved, drawn = file.with_name("moved.csv"), file.with_name("drawn.csv")
    command("apply", file, pets, "--inverse", "--out", moved)
    command("sample", file, "--count", 3, "--context", "dog", "--out", drawn)
    read = partial(ts.files.read_cloud, columns=["x", "y"])
    return [read(moved).points, read(drawn).points]


def steered(folder, config):
    """The folder that `torchslice steer` writes."""
    (folder / "config.yaml").write_text(json.dumps(config))
    laws = table(folder / "source.csv", FEW), table(folder / "target.csv", PLACES)
    command("steer", *laws, "--config", folder / "config.yaml", "--out", folder / "run")
    return folder / "run"


def write_summary(file):
    system = {"preset": "integrator_chain", "horizon": 2, "drift": [0, -1]}
    config = {"system": system, "steps": 3, "constraints": [{"input_limit": 99}]}
    file.write_bytes((steered(file.parent, config) / "summary.json").read_bytes())


def read_summary(file):
    """What a run writes, given the stored summary's config. It may have gained entries."""
    stored = json.loads(file.read_text())
    run = steered(file.parent, stored["config"])
    summary = json.loads((run / "summary.json").read_text())
    varying = {"seconds", "torchslice", "version", "config", "margins"}
    with np.load(run / "trajectory.npz") as arrays:
        names = "times", "states", "controls", "assignment", "arrived"
        trajectory = {name: torch.as_tensor(arrays[name]) for name in names}
        trajectory["columns"] = arrays["columns"].tolist()
    return {
        "absent": sorted(stored.keys() - summary.keys()),
        "summary": {key: summary[key] for key in sorted(stored.keys() - varying)},
        "margins": [[each["constraint"], round(each["margin"], 3)] for each in summary["margins"]],
        "trajectory": trajectory,
        "assignment": (run / "assignment.csv").read_text(),
        "final": ts.files.read_cloud(run / "final.csv").points,
    }


# Files that are no whole pickle. Both `build` and `read` take the file's path.
WRITTEN = {
    **{
        f"{name}_state.pt": state_dict_of((cases.FITTED | FITTED)[name], ts.SlicedFlow)
        for name in ("flow_from_noise", "flow_between_clouds", "flow_covariates", "flow_classes")
    },
    "color_map_state.pt": state_dict_of(cases.FITTED["color_map"], lambda: ts.color.ColorMap()),
    "matching.ckpt": checkpoint_of(
        cases.matching, cases.read_network, "SlicedMatching", network=cases.network
    ),
    "distillation.ckpt": checkpoint_of(
        lambda: cases.distillation(chain()),
        cases.read_distillation,
        "FeedbackDistillation",
        system=chain,
        network=lambda: cases.network(7),
    ),
    "tuning.ckpt": checkpoint_of(
        lambda: cases.tuning(oscillator()), cases.read_tuning, "ControllerTuning", system=oscillator
    ),
    "flow_file.pt": Case(write_flow_file, read_flow_file),
    "summary.json": Case(write_summary, read_summary),
}

# Instances, for the attributes that a class does not show.
EXAMPLES = {
    "torchslice.DiscreteSystem": digital,
    "torchslice.Keyframes": lambda: position_then(PLACES),
    "torchslice.Marginal": REPRODUCIBLE["marginal"].build,
    "torchslice.NonlinearSystem": unicycle,
    "torchslice.flow.FlowEstimator": estimator,
    "torchslice.gaussian.GaussianTrajectory": cases.OBJECTS["gaussian_path"].build,
    "torchslice.planning.Plan": lambda: watched(LINEAR["keyframes"])[-1],
    "torchslice.systems.Integrator": Integrator,
    "torchslice.systems.Motion": lambda: Motion(Integrator(), FEW),
    "<task>": lambda: watched(LINEAR["keyframes"])[-1].task,
    "<pin>": lambda: Motion(Integrator(), FEW).pins[0],
}
