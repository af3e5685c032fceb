"""The rollout under noise: fit a Schrödinger bridge, and simulate its feedback."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchslice._core.checks import check_noise, check_positive
from torchslice._core.seeds import check_seed, derive_seed, torch_generator
from torchslice._core.shards import Shards
from torchslice._core.times import DEFAULT_STEPS, as_times, grid_end
from torchslice.bridge.grid import Stiffness
from torchslice.bridge.partial import READINGS
from torchslice.bridge.task import BridgeTask
from torchslice.bridge.verdict import judge
from torchslice.control.kalman import KalmanFilter
from torchslice.control.linalg import apply, square_root
from torchslice.control.linear.dynamics import LinearDynamics
from torchslice.control.linear.forecast import Forecast
from torchslice.control.linear.steps import HeldSteps
from torchslice.laws.cloud import Cloud
from torchslice.laws.reading import Law, needs_grad
from torchslice.laws.targets import Keyframes, checked_frames
from torchslice.rollouts.loop import ParticleRollout, Step, whole_grid
from torchslice.rollouts.noisy_policies import BridgePolicy, EstimatePolicy, NoisyPolicy
from torchslice.rollouts.policies import Policy
from torchslice.rollouts.sensing import SensedPolicy
from torchslice.rollouts.trajectory import Trajectory
from torchslice.slicing.arrival import Arrival
from torchslice.slicing.discrepancy import SlicedDiscrepancy
from torchslice.slicing.verdict import DEFAULT_TOLERANCE, has_converged
from torchslice.systems import as_system
from torchslice.systems.sensor import Sensor, check_sensor
from torchslice.transport.assignment.representatives import representative_rows, take_rows

_MOST_STATES = 512  # each step solves with a matrix of this size for every term of the bridge
# `policy` tries its feedback on this many particles. More would find a smaller miss, and be slower.
_TRIED = 1000


class _Problem(NamedTuple):
    system: LinearDynamics
    forecast: Forecast
    source: Cloud
    target: Law
    sensor: Sensor | None
    seed: int

    def arrival(self, source: Cloud) -> Arrival:
        states = self.forecast.states
        part = source.with_points(source.points[..., states])
        drifted = self.system.coast(source.points)[..., states]
        return Arrival(SlicedDiscrepancy(seed=0), part, self.target, drifted)


class StochasticRollout(ParticleRollout):
    """Steers dx = (A x + B u + c) dt + noise · B dW to a law, at nearly the least energy.

    No particle has a goal of its own, so the feedback spends nothing on noise that only exchanges
    particles. It is a Schrödinger bridge, fitted on the CPU, and no gradient passes through the
    fit. A rollout that has not arrived raises a `ConvergenceWarning`, and sets `converged` to
    False.

    Args:
        system: A `LinearSystem` or a `DiscreteSystem`. None is dx = u dt + noise · dW.
        noise: The strength of the white noise that is added to each input.
        times: A step count, or a grid from 0 to the horizon. Each input is held for one step. None
            chooses steps that shorten towards the horizon, as the target's detail needs. With a
            sensor there is a reading at every step, and None is 200 equal steps.
        seed: Gives every call the same fit and the same noise. None follows `torch.manual_seed`.
        tolerance: How much the target may be blurred, in its standard deviations.
        keep, progress: As in `IntegratorRollout`.

    >>> source = torch.randn(2000, 2)
    >>> path = StochasticRollout(noise=0.5, seed=0)(source, source + torch.tensor([3.0, 4.0]))
    >>> path.converged, round(path.energy.item())
    (True, 25)
    """

    def __init__(
        self,
        system: Any = None,
        noise: float | None = None,
        times: int | Tensor | None = None,
        *,
        seed: int | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        keep: int | str = 1,
        progress: bool = False,
    ) -> None:
        super().__init__(DEFAULT_STEPS if times is None else times, keep, False, progress)
        self.chooses_times = times is None
        self.noise = check_noise(noise)
        self.system = None if system is None else as_system(system)
        self.seed = None if seed is None else check_seed(seed)
        self.tolerance = check_positive(tolerance, "tolerance")
        self._dynamics()

    def _dynamics(self) -> LinearDynamics:
        return as_system(self.system, grid_end(self.times)).linear("StochasticRollout")

    def forward(self, source: Any, target: Any, *, sensor: Sensor | None = None) -> Trajectory:
        """Steer the particles `source` `(..., N, n)` to a cloud, a mixture or a `Marginal`.

        With a `sensor`, each particle acts on its own readings, and its true state is recorded.
        """
        problem = self._read(source, target, sensor)
        with torch.no_grad():
            return self._fly(problem, self._fit(problem), problem.source, "The rollout")

    def policy(self, source: Any, target: Any, *, sensor: Sensor | None = None) -> Policy:
        """Fit, and return the feedback `u = policy(t, x, step=h)`, which takes any particles.

        With a `sensor` it takes readings, of particles that began at `source`. It is tried in a
        simulation, whose verdict is its `converged`.
        """
        problem = self._read(source, target, sensor)
        cloud = problem.source
        with torch.no_grad():
            policy = self._fit(problem)
            tried = Cloud(take_rows(cloud.points, representative_rows(cloud, _TRIED)))
            converged = self._fly(problem, policy, tried, "The policy").converged
        if isinstance(policy, SensedPolicy):
            policy.reset(cloud.points)
        _feedback(policy).converged = converged
        return policy

    def _read(self, source: Any, target: Any, sensor: Sensor | None) -> _Problem:
        if isinstance(target, Keyframes):
            raise ValueError(
                "StochasticRollout takes one target, and no Keyframes. Run one for each leg, from "
                "the last one's final states, or use ts.steer and its policy."
            )
        cloud, (frame,) = checked_frames(source, target, Shards())
        if frame.is_paired:
            raise ValueError(
                "StochasticRollout steers a law, so it takes no Paired. To hold each particle to "
                "its own goal under noise, use ts.steer(...).policy()."
            )
        system = self._dynamics()
        system.require_dimension(cloud.dimension)
        check_sensor(sensor, cloud.dimension)
        if cloud.dimension > _MOST_STATES:
            raise ValueError(
                f"StochasticRollout takes at most {_MOST_STATES} states, got {cloud.dimension}. "
                "Steer an embedding or the leading principal components."
            )
        plant = system.matrices(cloud.dimension)
        if needs_grad(frame.law, cloud.points, *plant.affine_span(np.zeros(1), np.zeros(1))):
            raise ValueError(
                "Gradients do not pass through a StochasticRollout's fit. Call it under "
                "torch.no_grad(). Its policy is differentiable in the states."
            )
        forecast = Forecast(plant, frame.states, check_noise(self.noise))
        drawn = int(torch.randint(2**31, (), device="cpu")) if self.seed is None else self.seed
        return _Problem(system, forecast, cloud, frame.law, sensor, derive_seed(drawn))

    def _fit(self, problem: _Problem) -> Policy:
        system, forecast, source, target, sensor, seed = problem
        arrival, grid = problem.arrival(source), self._given_grid(system, sensor)
        resolution = self.tolerance * arrival.scale
        if grid is not None:
            self._kept_steps(len(grid) - 1, source.points)
        task = BridgeTask(forecast, source, target, self.tolerance, arrival.scale, seed)
        if sensor is not None and grid is not None:
            kalman = KalmanFilter(forecast.held, sensor.C, sensor.noise, forecast.noise)
            inner = EstimatePolicy(grid, source, task, sensor, resolution)
            return SensedPolicy(inner, source.points, kalman)
        bridge = task.bridge()
        stiffness = Stiffness(forecast, bridge, task.expansion())
        if grid is None:
            grid = stiffness.grid(max(self.tolerance, float(arrival.noise.min())))
        return BridgePolicy(grid, source, bridge, stiffness)

    def _given_grid(self, system: LinearDynamics, sensor: Sensor | None) -> Tensor | None:
        if (samples := system.sample_times) is not None:
            if not (self.chooses_times or torch.equal(system.grid(self.times), samples)):
                raise ValueError(
                    "A DiscreteSystem takes an input at each of its steps, so leave times out. "
                    "keep= records fewer states."
                )
            return samples
        if self.chooses_times:
            return None if sensor is None else system.grid(READINGS)
        return whole_grid(system, self.times)

    def _fly(self, problem: _Problem, policy: Policy, source: Cloud, what: str) -> Trajectory:
        system, forecast, _, target, sensor, seed = problem
        steps, start = (
            HeldSteps(as_times(policy.times), None if system.is_integrator else forecast.plant),
            source.points.double(),
        )
        draws = _Normals(derive_seed(seed, 1), start)
        if isinstance(policy, SensedPolicy):
            policy.reset(start)

        def step(k: int, x: Tensor) -> Step:
            t, end = policy.times[k : k + 2]
            seen = (
                x
                if sensor is None
                else apply(sensor.C, x) + apply(sensor.noise.diag(), draws(len(sensor.C)))
            )
            u = policy(t, seen, step=end - t)
            x, hold = forecast.held.advance(t, end, x, u)
            x = x + apply(forecast.noise * square_root(hold.gramian), draws(x.shape[-1]))
            return Step(u.to(source.points.dtype), steps.effort(source, u, Shards()), x)

        states, applied = self._simulate(
            system, steps, source, start, Shards(), lambda k: partial(step, k)
        )
        arrival, final = problem.arrival(source), states[-1][..., forecast.states]
        verdict, fault = judge(arrival, target, final, self.tolerance, problem.source.size)
        return Trajectory(
            steps.times[applied.kept],
            states,
            source.weights,
            applied,
            converged=has_converged(what, _feedback(policy).explain(fault)),
            residual=arrival.residual(final),
            coordinate_errors=verdict.coordinate_errors,
        )

    def extra_repr(self) -> str:
        steps = f"keep={self.keep!r}" if self.chooses_times else super().extra_repr()
        return f"noise={self.noise}, {steps}"


def _feedback(policy: Policy) -> NoisyPolicy:
    return cast(NoisyPolicy, policy.inner if isinstance(policy, SensedPolicy) else policy)


class _Normals:
    """Seeded normal numbers for each of the particles `like`, drawn on their device."""

    def __init__(self, seed: int, like: Tensor) -> None:
        self.like, self.generator = like, torch_generator(seed, like.device)

    def __call__(self, columns: int) -> Tensor:
        shape = *self.like.shape[:-1], columns
        return torch.randn(
            shape, generator=self.generator, dtype=torch.float32, device=self.like.device
        )
