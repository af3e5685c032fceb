"""Records the last of `RELEASES`: its interface and its samples, which are never regenerated.

To record a release, put its new cases in a file cases_COMMIT.py, add it to releases.py, and add its
new modules, attributes and config keys below. Then run `PYTHONPATH=tests:. python -m
release.write_samples` with the release's own package.
"""

import importlib
import inspect
import json
import lzma
import tempfile
from pathlib import Path

import torch

from . import cases, interface
from .releases import EXAMPLES, RELEASES

MODULES = (
    "baselines cli color constraints directions files flow gains gaussian planning plot systems "
    "training transport.assignment"
)
# In the manual, but in no `__all__`.
UNLISTED = ["torchslice.flow.FlowEstimator"]
COMMANDS = ["demo", "steer", "fit", "apply", "sample", "recolor", "train"]
# Other overrides of torch's and Lightning's methods are hooks that only they call.
OWN_OVERRIDES = {"forward", "__call__", "load_from_checkpoint", "fit_transform"}
BASES = {
    *("Module", "LightningModule", "LightningDataModule", "UserWarning", "Warning"),
    *("BaseEstimator", "TransformerMixin", "Gain", "System", "Stage", "Constraint"),
}
SYSTEM = "horizon state_dimension input_dimension has_exact_metric sample_times is_shot"
ATTRIBUTES = {
    "torchslice.Cloud": "points weights",
    "torchslice.Discrepancy": "field squared_distance",
    "torchslice.DiscreteSystem": f"A B drift steps dt {SYSTEM}",
    "torchslice.Keyframes": "targets",
    "torchslice.LinearSystem": f"A B drift {SYSTEM}",
    "torchslice.Marginal": "law states",
    "torchslice.NonlinearSystem": f"knots {SYSTEM}",
    "torchslice.SlicedFlow": (
        "seed max_layers tolerance shortest progress converged coordinate_errors dimension depth "
        "classes covariates"
    ),
    "torchslice.Trajectory": (
        "times states weights converged residual coordinate_errors iterations assignment "
        "assignments arrived local_optimum feasible margins infeasibility constraints"
    ),
    "torchslice.constraints.Constraint": "lipschitz",
    "torchslice.flow.FlowEstimator": "converged_ n_features_in_",
    "torchslice.planning.Plan": "task goals iterations settled stalled assignment motion",
    "torchslice.systems.Integrator": "horizon has_exact_metric sample_times is_shot",
    "torchslice.systems.Motion": "system starts breakpoints pins is_least_energy shooting",
    "torchslice.systems.System": "horizon has_exact_metric sample_times is_shot",
    "<task>": "system source target plant starts pins earlier tolerance max_iterations lands",
    "<pin>": "time states",
    "<planned policy>": "goal feasible",
    "torchslice.color.ColorMap": "residual smoothness",
    "torchslice.directions.Sampler": "kind count",
    "torchslice.gains.GainContext": "dimension horizon squared_distance",
    "torchslice.gaussian.GaussianDiscrepancy": "matrix squared_distance dissipation",
    "torchslice.gaussian.GaussianTrajectory": (
        "times means covariances distances dissipations consistencies cumulative_gain "
        "cumulative_energy cumulative_transformed_energy"
    ),
    "torchslice.systems.FrozenSystem": "horizon state_dimension input_dimension",
    "torchslice.systems.Realization": "system times normalizers transitions pushes costs costates",
    "<closed loop>": "times states final energies",
}
# Attributes that can be called, as modules can.
MEMBERS = {
    "torchslice.NonlinearSystem": "f",
    "torchslice.flow.FlowEstimator": "flow_",
    "<task>": "discrepancy",
}
CHAIN = {"preset": "integrator_chain", "order": 2, "dimension": 1, "horizon": 2}
MATRICES = {"A": [[0, 1], [-1, 0]], "B": [[1, 0], [0, 1]], "horizon": 2}
GRID = {"picture": "map.png", "cell": 0.1, "origin": [1, 2], "threshold": 0.4}
# Every key of `torchslice steer --config` and each of its words, with the keys that it needs.
CONFIGS = {
    "version": {"version": 1},
    "rollout: planned": {"rollout": "planned"},
    "rollout: integrator": {"rollout": "integrator"},
    "rollout: finite_step": {"rollout": "finite_step", "system": MATRICES},
    "rollout: instantaneous": {"rollout": "instantaneous", "system": MATRICES},
    "system: A, B, horizon": {"system": MATRICES},
    "system: preset, order, dimension": {"system": CHAIN},
    "steps": {"steps": 5},
    "keep": {"keep": 2},
    "keep: ends": {"keep": "ends"},
    "seed": {"seed": 3},
    "directions": {"directions": 8},
    **{
        f"sampler: {name}": {"sampler": name, "directions": 8}
        for name in ("frames", "uniform", "low_discrepancy", "fibonacci")
    },
    "bins": {"bins": 16},
    **{
        f"gain: {name}": {"rollout": "integrator", "gain": name}
        for name in ("dimension_scaled", "remaining_time", "linear_decay")
    },
    "gain: constant, gain_value": {"rollout": "integrator", "gain": "constant", "gain_value": 2},
    "tolerance": {"tolerance": 0.05},
    "max_iterations": {"max_iterations": 9},
    **{f"land: {word}": {"land": word} for word in ("auto", True, False)},
    "system: horizon": {"system": {"horizon": 2}},
    "system: drift, samples": {"system": MATRICES | {"drift": [0, -1], "samples": 8}},
    "system: preset, drift, samples": {"system": CHAIN | {"drift": [0, -1], "samples": 8}},
    "system: steps, dt": {"system": {"A": [[1]], "B": [[1]], "drift": [1], "steps": 4, "dt": 0.5}},
    "system: stacks": {
        "system": {"A": [[[1]], [[2]]], "B": [[[1]], [[2]]], "drift": [[0], [1]], "steps": 2}
    },
    "system: unicycle": {"system": {"preset": "unicycle", "horizon": 2, "knots": 6}},
    "system: pendulum": {
        "system": {"preset": "pendulum", "horizon": 2, "knots": 6}
        | {"gravity": 2, "length": 1.5, "damping": 0.1}
    },
    "states": {"states": ["x", 1]},
    "keyframes": {
        "keyframes": [{"time": 0.5, "file": "absent.csv", "states": ["x", 1], "columns": ["a", 2]}]
    },
    **{
        f"constraints: {name}": {"constraints": [entry]}
        for name, entry in {
            "input_limit": {"input_limit": 2},
            "input_limit for each": {"input_limit": [2, 1]},
            "state_limit": {"state_limit": 6, "states": ["vx", 3]},
            "separation": {"separation": 0.5, "states": ["x", "y"]},
            "bounds": {"bounds": {"low": [0, 0], "high": [4, 3]}, "states": [0, 1]},
            "bounds on one side": {"bounds": {"low": 0}},
            "ball": {"ball": {"centre": [2, 1], "radius": 1}, "clearance": 0.1, "states": [0, 1]},
            "box": {"box": {"low": [0, 0], "high": [1, 2]}, "clearance": 0.1},
            "grid": {"grid": GRID | {"walls": "dark"}, "clearance": 0.1},
            "grid with light walls": {"grid": GRID | {"walls": "light"}},
        }.items()
    },
}


def training_config(model, **arguments):
    data = {
        **{"source": "start.csv", "target": "moons:2", "columns": ["x", "y"], "weights": "mass"},
        **{"target_columns": ["a", "b"], "target_weights": "w", "encoding": "utf-8"},
        **{"decimal": ",", "numeric_header": False, "drop_missing": True, "batch_size": 8},
        **{"steps_per_epoch": 2, "held_out": 0.1, "samples": 50, "seed": 1},
    }
    return {
        "version": 1,
        "seed_everything": 0,
        "model": instance(f"training.{model}", learning_rate=0.01, **arguments),
        "data": data,
        "trainer": {"max_epochs": 1, "default_root_dir": "runs"},
    }


def instance(name, **arguments):
    return {"class_path": f"torchslice.{name}", "init_args": arguments}


MLP = instance("training.MLP", inputs=2, outputs=2, width=4, depth=1)
# A model's other keys are the parameters of its class, and `data` has a flag for each of its own.
TRAINING_CONFIGS = {
    "SlicedMatching": training_config(
        "SlicedMatching", network=MLP, decoder=MLP, reconstruction_weight=2, directions=4, bins=16
    ),
    "FeedbackDistillation": training_config(
        "FeedbackDistillation", dimension=2, system=MATRICES | {"drift": [0, -1]}
    ),
    "ControllerTuning": training_config(
        "ControllerTuning",
        dimension=2,
        system=MATRICES,
        gain=instance("gains.LinearDecay"),
        directions=3,
        learn_directions=True,
        times=4,
        terminal_weight=300,
    ),
}


def is_ours(value):
    return value.__module__.startswith("torchslice")


def class_entries(name, kind):
    yield "bases", name, sorted(BASES & {base.__name__ for base in kind.__mro__[1:]})
    if inspect.isfunction(kind.__init__) and is_ours(kind.__init__):
        yield "signature", name, interface.parameters(kind)
    own = {key for base in kind.__mro__ if is_ours(base) for key in vars(base)}
    foreign = {key for base in kind.__mro__ if not is_ours(base) for key in vars(base)}
    public = {key for key in own - foreign if not key.startswith("_")} | (own & OWN_OVERRIDES)
    for key in sorted(public):
        if isinstance(member := getattr(kind, key), property):
            yield "attribute", f"{name}.{key}", None
        elif callable(member) and not key.endswith("_request"):  # scikit-learn adds those
            yield "signature", f"{name}.{key}", interface.parameters(member)


def entries():
    for home in ["torchslice", *(f"torchslice.{name}" for name in MODULES.split())]:
        module = importlib.import_module(home)
        yield "exports", home, module.__all__
        for name in module.__all__:
            if inspect.isclass(value := getattr(module, name)):
                yield from class_entries(f"{home}.{name}", value)
            elif callable(value):
                yield "signature", f"{home}.{name}", interface.parameters(value)
    for name in UNLISTED:
        yield from class_entries(name, interface.resolve(name))
    policies = [f"{owner}.__call__" for owner in EXAMPLES if owner.endswith("policy>")]
    for name in ["<bound controller>.forward", *policies]:
        yield "signature", name, interface.parameters(interface.resolve(name))
    for kind, owners in ("attribute", ATTRIBUTES), ("member", MEMBERS):
        for owner, names in owners.items():
            yield from ((kind, f"{owner}.{name}", None) for name in names.split())
    for command in [[], *([name] for name in COMMANDS)]:
        yield from (("flag", *each) for each in interface.flags(*command).items())
    yield from (("config", *each) for each in CONFIGS.items())
    yield from (("training config", *each) for each in TRAINING_CONFIGS.items())


def samples(release):
    files, outputs, states = {}, {}, {}
    for name, case in release.objects.items():
        torch.manual_seed(0)
        value = case.build()
        for file in {f"{name}.pt", f"{name}.pickle"}.intersection(release.pickles):
            files[file] = cases.dumps(value, file)
        outputs[name] = cases.outputs(case.read, value)
    for name, case in release.rollouts.items():
        # Unlike a new rollout, so that a load that does nothing is seen.
        rollout = case.build()
        case.read(rollout)
        for tensor in [*rollout.parameters(), *rollout.buffers()]:
            if tensor.is_floating_point():
                tensor.detach().mul_(1.1)
        states[name] = cases.loads(cases.dumps(rollout.state_dict()))
        outputs[f"{name}_state"] = cases.outputs(case.read, rollout)
    outputs |= {name: cases.outputs(run) for name, run in release.runs.items()}
    for name, case in release.written.items():
        with tempfile.TemporaryDirectory() as folder:
            torch.manual_seed(0)
            case.build(file := Path(folder, name))
            files[name], outputs[name] = file.read_bytes(), cases.outputs(case.read, file)
    return files | {"state_dicts.pt": cases.dumps(states), "outputs.pt": cases.dumps(outputs)}


def main():
    release = RELEASES[-1]
    if release.samples.exists() or release.snapshot.exists():
        raise SystemExit("The samples exist. They record the release, and are never regenerated.")
    lines = dict.fromkeys(json.dumps(each, separators=(",", ":")) + "\n" for each in entries())
    files = samples(release)
    release.snapshot.write_text("".join(lines), "utf-8")
    release.samples.mkdir()
    for name, data in files.items():
        (release.samples / f"{name}.xz").write_bytes(lzma.compress(data))


if __name__ == "__main__":
    main()
