"""How the samples of every release were built, and what is read from them, by public names only.

The stored outputs depend on all of this, so add to it and change nothing. Plans are between clouds
of unequal size, which cannot be landed one to one.
"""

import io
import lzma
import pickle
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

import torchslice as ts
from torchslice.systems import realize

SAMPLES = Path(__file__).parent / "samples"


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


SOURCE = noise(1, 12, 2)
TARGET = noise(2, 17, 2) * double([0.6, 1.4]) + double([3, -1])
BATCH = noise(3, 2, 12, 2)
WEIGHTS = noise(4, 12).abs() + 0.5
WEIGHTED = ts.Cloud(SOURCE, WEIGHTS)
DIRECTIONS = noise(5, 5, 2)
START = MultivariateNormal(double([0, 0.5]), double([[1, 0.3], [0.3, 0.8]]))
GOAL = MultivariateNormal(double([2, -1]), double([[0.5, -0.2], [-0.2, 1.5]]))
MIXTURE = MixtureSameFamily(
    Categorical(double([0.3, 0.7])),
    MultivariateNormal(double([[2, 0], [-1, 2]]), torch.eye(2, dtype=torch.float64) / 2),
)
IMAGE = noise(6, 3, 6, 6).sigmoid().float()
GRID = double([0, 0.2, 0.5, 1])


def oscillator():
    return ts.LinearSystem(double([[0, 1], [-1, -0.2]]), double([[1, 0], [0.3, 1]]), 1.5)


def chain():
    return ts.LinearSystem.integrator_chain(2, 1, 2.0)


def learnable():
    return ts.LinearSystem(nn.Parameter(double([[0, 1], [-2, 0]])), nn.Parameter(double([0, 1])))


def varying():
    drift = partial(torch.lerp, double([[0, 1], [-1, 0]]), double([[-0.3, 0.5], [-2, 0]]))
    return ts.LinearSystem(drift, double([[1, 0], [0.3, 1]]), breakpoints=[0.5])


def used(module, *arguments):
    """The module after one call, with its stream advanced and its caches filled."""
    module(*arguments)
    return module


def sliced(directions=None, **options):
    return ts.SlicedDiscrepancy(directions, seed=7, **options)


def controller(gain=None, **options):
    return ts.SlicedControllerLayer(sliced(4), gain, **options)


def integrator(**options):
    return ts.IntegratorRollout(controller(), 4, **options)


def ltv(system, realization, **options):
    return ts.LTVRollout(system, controller(), 4, realization, **options)


def planned(system=None, times=4, **options):
    return ts.PlannedRollout(system, sliced(), times, **options)


def learnable_rollout():
    discrepancy = sliced(nn.Parameter(DIRECTIONS.clone()))
    gain = ts.gains.Constant(nn.Parameter(double(1.5)))
    return ts.LTVRollout(learnable(), ts.SlicedControllerLayer(discrepancy, gain), 2)


def gaussian(system=None):
    return ts.GaussianRollout(system, controller(ts.gains.LinearDecay()), double([0, 0.2, 0.5]))


def flow(source, target):
    return ts.SlicedFlow(3, max_layers=3).fit(source, target)


def flow_data():
    points = noise(8, 200, 2)
    return torch.stack([points[:, 0], points[:, 0] ** 2 + points[:, 1] / 3], 1)


def color_map():
    look = ts.color.ColorMap().fit(IMAGE, IMAGE.flip(0) * 0.6)
    for table in look.buffers():
        table.mul_(32).round_().div_(32)  # so that it compresses
    return look


def trained(model):
    from lightning.pytorch import Trainer

    data = ts.training.CloudDataModule(
        SOURCE.float(), TARGET.float(), batch_size=8, steps_per_epoch=2, held_out=0
    )
    trainer = Trainer(max_epochs=1, limit_val_batches=0, accelerator="cpu", barebones=True)
    trainer.fit(model, data)
    return model


def network(inputs=2):
    return ts.training.MLP(inputs, 2, width=4, depth=1)


def matching(**options):
    return ts.training.SlicedMatching(network(), directions=4, **options)


def distillation(system=None):
    return ts.training.FeedbackDistillation(2, system, network=network(7))


def tuning(system=None):
    return ts.training.ControllerTuning(2, system, directions=3, learn_directions=True, times=3)


def attributes(value, names):
    return {name: getattr(value, name) for name in names.split()}


def read_cloud(cloud):
    return attributes(cloud, "points weights probabilities size dimension")


def read_discrepancy(out):
    return attributes(out, "field squared_distance distance dissipation consistency")


def read_gaussian_discrepancy(out):
    return attributes(out, "matrix squared_distance distance dissipation consistency")


def read_sliced(module):
    return [read_discrepancy(module(source, TARGET)) for source in (SOURCE, WEIGHTED)]


def read_controller(module):
    return [module(0.25, SOURCE, TARGET), module(0.9, SOURCE, MIXTURE, step=0.1)]


def read_bound(module):
    return [module(t, SOURCE) for t in (0.25, 1.0)]


def read_path(path):
    # Every record holds its first step.
    return attributes(
        path,
        "times states final weights controls energy cumulative_energy transformed_energy "
        "cumulative_transformed_energy converged residual coordinate_errors iterations",
    ) | {"control": path.control(0.07), "bounds": path.energy_bounds()}


def read_whole_path(path):
    end = path.times[-1].item()
    return read_path(path) | {"later": [path.control(part * end) for part in (0.4, 0.93, 1)]}


def read_rollout(rollout):
    return read_path(rollout(SOURCE, TARGET))


def read_policy(policy):
    moved = SOURCE + 0.1
    return [policy(0, SOURCE), policy(0.1, moved), policy(0.6, moved, step=0.05), policy(9, moved)]


def read_gaussian_path(path):
    return attributes(
        path,
        "times means covariances distances dissipations consistencies cumulative_gain energy "
        "cumulative_energy transformed_energy cumulative_transformed_energy alpha beta mu chi_star",
    ) | {"feedback": path.feedback(0.3), "bounds": path.energy_bounds()}


def read_gaussian_rollout(rollout):
    return read_gaussian_path(rollout(START, GOAL))


def read_frozen(system):
    return attributes(system, "horizon state_dimension input_dimension") | {
        "transition": [system.transition(0.8, 0.1), system.transition(0.1, 0.8)],
        "gramian": [system.gramian(), system.gramian(0.2, 0.7)],
        "normalizer": system.normalizer(GRID),
        "input_map": system.input_map(0.3),
        "tracking": system.tracking(0.3),
        "actuation_bounds": system.actuation_bounds(),
    }


def read_system(system):
    learnt = dict(system.named_parameters())
    return read_frozen(system) | {"matrices": system.matrices(0.3), "parameters": learnt}


def read_realization(steps):
    return attributes(
        steps, "times normalizers transitions pushes costs costates target_normalizer"
    ) | {
        "input_matrix": steps.input_matrix(1, 0.3),
        "transformed_costs": steps.transformed_costs(),
        "gramian": steps.system.gramian(),
    }


def read_flow(module):
    settings = "seed max_layers tolerance converged coordinate_errors dimension depth"
    return attributes(module, settings) | {"to": module(SOURCE), "back": module.inverse(SOURCE)}


def read_density(module):
    return read_flow(module) | {"log_prob": module.log_prob(SOURCE), "sample": module.sample(4)}


def read_unfitted_flow(module):
    before = attributes(module, "seed max_layers tolerance converged")
    return before | {"dimension": module.fit(START, flow_data()).dimension}


def read_transform(transform):
    moved = transform(SOURCE)
    return [moved, transform.inv(SOURCE), transform.log_abs_det_jacobian(SOURCE, moved)]


def read_color_map(look):
    return [look.residual, look(IMAGE), look(IMAGE, strength=0.5)]


def read_network(module):
    return module(SOURCE.float())


def read_distillation(model):
    loop = model.steer(SOURCE.float(), 2)
    return [model(0.3, SOURCE.float()), attributes(loop, "times states final energies")]


def read_tuning(model):
    return read_path(model.rollout(seed=0)(SOURCE.float(), TARGET.float()))


class Case(NamedTuple):
    build: Callable
    read: Callable


def path_of(make, source=SOURCE, read=read_whole_path):
    return Case(lambda: make()(source, TARGET), read)


def policy_of(make):
    return Case(lambda: make().policy(SOURCE, TARGET), read_policy)


PARTICLE_ROLLOUTS = {
    "integrator": integrator,
    "finite_step": lambda: ltv(oscillator(), "finite_step"),
    "instantaneous": lambda: ltv(varying(), "instantaneous"),
    "planned": planned,
    "planned_system": lambda: planned(chain()),
}
GAINS = {
    "remaining_time": ts.gains.RemainingTime,
    "dimension_scaled": ts.gains.DimensionScaled,
    "linear_decay": lambda: ts.gains.LinearDecay(min_consistency=0.01),
    "constant": lambda: ts.gains.Constant(2.0),
    "learnable": lambda: ts.gains.Constant(nn.Parameter(double(1.5))),
}
DISCREPANCIES = {
    "unseeded": ts.SlicedDiscrepancy,
    "part_way": lambda: used(sliced(6), SOURCE, TARGET),
    "fixed": lambda: sliced(DIRECTIONS),
    "parameter": lambda: sliced(nn.Parameter(DIRECTIONS.clone())),
    "sampler_name": lambda: sliced(ts.directions.Sampler("low_discrepancy", 6)),
    "sampler_function": lambda: sliced(ts.directions.Sampler(ts.directions.uniform, 6)),
    "bins": lambda: sliced(4, bins=16, backend="torch"),
}
ROLLOUTS = {
    **{f"rollout_{name}": Case(make, read_rollout) for name, make in PARTICLE_ROLLOUTS.items()},
    "rollout_used": Case(
        lambda: used(ltv(oscillator(), "finite_step", keep=2), SOURCE, TARGET), read_rollout
    ),
    "rollout_learnable": Case(learnable_rollout, read_rollout),
    "rollout_planned_options": Case(
        lambda: planned(varying(), GRID.clone(), tolerance=0.2, max_iterations=40), read_rollout
    ),
    "rollout_gaussian": Case(gaussian, read_gaussian_rollout),
    "rollout_gaussian_system": Case(lambda: gaussian(oscillator()), read_gaussian_rollout),
}
# Building one of these anew must give the release's numbers too.
REPRODUCIBLE = {
    "cloud": Case(lambda: WEIGHTED, read_cloud),
    **{f"sliced_{name}": Case(make, read_sliced) for name, make in DISCREPANCIES.items()},
    "discrepancy": Case(lambda: sliced()(WEIGHTED, TARGET), read_discrepancy),
    "discrepancy_bins": Case(lambda: sliced(bins=16)(SOURCE, TARGET), read_discrepancy),
    "discrepancy_mixture": Case(lambda: sliced()(BATCH, MIXTURE), read_discrepancy),
    "gaussian_discrepancy": Case(
        lambda: ts.gaussian.discrepancy(START, GOAL), read_gaussian_discrepancy
    ),
    **{
        f"controller_{name}": Case(lambda make=make: controller(make(), horizon=2), read_controller)
        for name, make in GAINS.items()
    },
    "bound_cloud": Case(lambda: controller().bind(TARGET, weights=WEIGHTS), read_bound),
    "bound_mixture": Case(lambda: controller().bind(MIXTURE), read_bound),
    **ROLLOUTS,
    **{f"policy_{name}": policy_of(make) for name, make in PARTICLE_ROLLOUTS.items()},
    "policy_used": Case(lambda: used(integrator().policy(SOURCE, TARGET), 0, SOURCE), read_policy),
    **{f"path_{name}": path_of(make) for name, make in PARTICLE_ROLLOUTS.items()},
    "path_underactuated": path_of(lambda: ltv(chain(), "finite_step")),
    "path_planned_varying": path_of(lambda: planned(varying())),
    "path_weighted": path_of(integrator, WEIGHTED),
    "path_planned_weighted": path_of(lambda: planned(chain()), WEIGHTED),
    "path_batched": path_of(lambda: ltv(oscillator(), "instantaneous"), BATCH),
    "path_planned_batched": path_of(planned, BATCH),
    "path_ends": path_of(lambda: ltv(oscillator(), "finite_step", keep="ends"), read=read_path),
    "path_planned_ends": path_of(lambda: planned(chain(), keep="ends")),
    "gaussian_path": Case(lambda: gaussian()(START, GOAL), read_gaussian_path),
    "gaussian_path_system": Case(lambda: gaussian(oscillator())(START, GOAL), read_gaussian_path),
    "system_constant": Case(oscillator, read_system),
    "system_parameter": Case(learnable, read_system),
    "system_varying": Case(varying, read_system),
    "frozen_constant": Case(lambda: chain().frozen(), read_frozen),
    "frozen_varying": Case(lambda: varying().frozen(), read_frozen),
    **{
        f"realization_{kind}": Case(partial(realize, varying(), GRID, kind), read_realization)
        for kind in ("finite_step", "instantaneous", "planned")
    },
}
# A later release may fit these better, but a stored one keeps its outputs.
FITTED = {
    "flow_from_noise": Case(lambda: flow(START, flow_data()), read_density),
    "flow_to_noise": Case(lambda: flow(flow_data(), MIXTURE), read_density),
    "flow_between_clouds": Case(lambda: flow(noise(9, 150, 2), flow_data()), read_flow),
    "flow_unfitted": Case(lambda: ts.SlicedFlow(3, max_layers=2), read_unfitted_flow),
    "flow_transform": Case(lambda: flow(START, flow_data()).as_transform(), read_transform),
    "color_map": Case(color_map, read_color_map),
    "mlp": Case(network, read_network),
    "trainer_matching": Case(lambda: trained(matching()), read_network),
    "trainer_distillation": Case(lambda: trained(distillation()), read_distillation),
    "trainer_distillation_system": Case(lambda: trained(distillation(chain())), read_distillation),
    "trainer_tuning": Case(lambda: trained(tuning(oscillator())), read_tuning),
}
OBJECTS = REPRODUCIBLE | FITTED
PLAIN_PICKLES = ["sliced_part_way", "system_varying", "path_planned_system", "flow_from_noise"]


def pickle_files(names):
    return [f"{name}.pt" for name in names] + [f"{name}.pickle" for name in PLAIN_PICKLES]


FILES = pickle_files(OBJECTS)


def steered(source, system=None):
    return read_whole_path(ts.steer(source, TARGET, system, 0, times=3))


def least_energy(source, target, system=None):
    law = ts.baselines.displacement_interpolation(source, target, system, 3)
    names = "mean covariance_matrix" if isinstance(law, MultivariateNormal) else "points weights"
    return [ts.baselines.minimum_energy(source, target, system), attributes(law, names)]


RUNS = {
    "steer": lambda: steered(SOURCE),
    "steer_chain": lambda: steered(SOURCE, chain()),
    "steer_varying_weighted": lambda: steered(WEIGHTED, varying()),
    "steer_larger": lambda: read_path(ts.steer(noise(9, 150, 2), flow_data(), seed=0, keep="ends")),
    "baselines_clouds": lambda: least_energy(WEIGHTED, TARGET),
    "baselines_clouds_system": lambda: least_energy(WEIGHTED, TARGET, chain()),
    "baselines_gaussians": lambda: least_energy(START, GOAL),
    "baselines_gaussians_system": lambda: least_energy(START, GOAL, varying()),
}

# Instances, for the attributes that a class does not show.
EXAMPLES = {
    "torchslice.Cloud": lambda: WEIGHTED,
    "torchslice.Discrepancy": OBJECTS["discrepancy"].build,
    "torchslice.LinearSystem": oscillator,
    "torchslice.SlicedFlow": OBJECTS["flow_from_noise"].build,
    "torchslice.Trajectory": OBJECTS["path_planned"].build,
    "torchslice.color.ColorMap": lambda: ts.color.ColorMap(),
    "torchslice.directions.Sampler": lambda: ts.directions.Sampler("frames", 2),
    "torchslice.gains.GainContext": lambda: ts.gains.GainContext(2, 1.0, double(1), double(1)),
    "torchslice.gaussian.GaussianDiscrepancy": OBJECTS["gaussian_discrepancy"].build,
    "torchslice.rollouts.gaussian.GaussianTrajectory": OBJECTS["gaussian_path"].build,
    "torchslice.systems.FrozenSystem": OBJECTS["frozen_constant"].build,
    "torchslice.systems.Realization": OBJECTS["realization_planned"].build,
    "<bound controller>": OBJECTS["bound_cloud"].build,
    "<closed loop>": lambda: distillation().steer(SOURCE.float(), 1),
    **{f"<{name} policy>": OBJECTS[f"policy_{name}"].build for name in PARTICLE_ROLLOUTS},
}


def outputs(read, *arguments):
    """What `read` returns, as plain data."""
    torch.manual_seed(0)
    return _plain(read(*arguments))


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.detach().clone() if isinstance(value, torch.Tensor) else value


def dumps(value, file=".pt"):
    if file.endswith(".pickle"):
        return pickle.dumps(value)
    torch.save(value, buffer := io.BytesIO())
    return buffer.getvalue()


def loads(data, file=".pt", *, weights_only=False):
    if file.endswith(".pickle"):
        return pickle.loads(data)
    return torch.load(io.BytesIO(data), weights_only=weights_only)


def unpacked(file, samples=SAMPLES):
    return lzma.decompress((samples / f"{file}.xz").read_bytes())


def load(file, samples=SAMPLES, *, weights_only=False):
    return loads(unpacked(file, samples), file, weights_only=weights_only)
