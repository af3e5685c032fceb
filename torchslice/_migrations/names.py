"""The name under which each class is pickled, and where that class lives now.

A stored name never changes. To move or rename a class, edit the right side of its line.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any

STORED_NAMES = {
    "AppliedCommands": "rollouts.applied.AppliedCommands",
    "AppliedMotion": "rollouts.applied.AppliedMotion",
    "Arcs": "control.linear.least_energy.LeastEnergyMaps",
    "BallShape": "constraints.shapes.BallShape",
    "BentMotion": "control.linear.waypoints.WaypointMotion",
    "BoundController": "controller.BoundController",
    "BoundGain": "gaussian.gain.BoundGain",
    "Bounds": "constraints.limits.Bounds",
    "BoxShape": "constraints.shapes.BoxShape",
    "Car": "systems.presets.Car",
    "CartPole": "systems.presets.CartPole",
    "ChainedMotion": "control.chain.ChainedMotion",
    "ClosedLoop": "training.feedback.ClosedLoop",
    "Cloud": "laws.cloud.Cloud",
    "ColorMap": "color.colormap.ColorMap",
    "CommandField": "training.feedback.CommandField",
    "Constant": "gains.Constant",
    "ConstantPropagator": "control.linear.propagators.constant.ConstantPropagator",
    "ControllerTuning": "training.tuning.ControllerTuning",
    "Coordinates": "gaussian.state.Coordinates",
    "DimensionScaled": "gains.DimensionScaled",
    "Discrepancy": "slicing.discrepancy.Discrepancy",
    "DiscreteDynamics": "systems.discrete.DiscreteSnapshot",
    "DiscreteSystem": "systems.discrete.DiscreteSystem",
    "Draw": "slicing.slicer.Draw",
    "FeedbackDistillation": "training.distillation.FeedbackDistillation",
    "FeedbackRollout": "rollouts.feedback.FeedbackRollout",
    "FlowEstimator": "flow.estimator.FlowEstimator",
    "FlowTransform": "flow.transform.FlowTransform",
    "FrozenDynamics": "systems.snapshot.LinearSnapshot",
    "FrozenSteps": "control.linear.sampled.FrozenDiscreteSystem",
    "FrozenSystem": "control.linear.frozen.FrozenSystem",
    "FunctionShape": "constraints.shapes.FunctionShape",
    "GaussianDiscrepancy": "gaussian.field.GaussianDiscrepancy",
    "GaussianMixture": "laws.mixture.GaussianMixture",
    "GaussianRollout": "gaussian.rollout.GaussianRollout",
    "GaussianTrajectory": "gaussian.trajectory.GaussianTrajectory",
    "GoalPolicy": "rollouts.policies.GoalPolicy",
    "GridShape": "constraints.grid.GridShape",
    "HeldMotion": "control.equilibrium.HeldMotion",
    "InputBounds": "constraints.limits.InputBounds",
    "InputLimit": "constraints.limits.InputLimit",
    "Integrator": "systems.integrator.Integrator",
    "IntegratorRollout": "rollouts.feedback.IntegratorRollout",
    "IntegratorSteps": "systems.integrator.IntegratorSteps",
    "Keyframes": "laws.targets.Keyframes",
    "_Knot": "gaussian.equations._Knot",
    "LTVRollout": "rollouts.feedback.LTVRollout",
    "Land": "planning.goals.landing.Land",
    "LastCall": "control.tracking.controller.LastCall",
    "Leg": "control.leg.Leg",
    "LinearDecay": "gains.LinearDecay",
    "LinearSteps": "control.linear.steps.LinearSteps",
    "LinearSystem": "systems.linear.LinearSystem",
    "MLP": "training.networks.MLP",
    "Marginal": "laws.targets.Marginal",
    "MatchColumns": "planning.goals.sliced.MatchColumns",
    "MomentEquations": "gaussian.equations.MomentEquations",
    "Moments": "gaussian.pair.Moments",
    "Motion": "control.motion.Motion",
    "NonlinearDynamics": "systems.nonlinear.NonlinearSnapshot",
    "NonlinearSystem": "systems.nonlinear.NonlinearSystem",
    "Obstacle": "constraints.obstacles.Obstacle",
    "Paired": "laws.targets.Paired",
    "Pendulum": "systems.presets.Pendulum",
    "Pin": "control.boundary.BoundaryCondition",
    "PinnedMotion": "control.linear.least_energy.LeastEnergyMotion",
    "PlannedRollout": "rollouts.planned.PlannedRollout",
    "Policy": "rollouts.policies.Policy",
    "Quadrotor": "systems.presets.Quadrotor",
    "Realization": "control.linear.realization.Realization",
    "Reassign": "planning.pairing.reassign.Reassign",
    "Refine": "planning.goals.sliced.Refine",
    "Regulator": "control.linear.regulator.TerminalRegulator",
    "RemainingTime": "gains.RemainingTime",
    "RerankingDiscrepancy": "training.reranking.RerankingDiscrepancy",
    "Rows": "control.linear.riccati.Rows",
    "SafetyFilter": "safety.filter.SafetyFilter",
    "Sampler": "directions.Sampler",
    "ScheduledGain": "training.tuning.ScheduledGain",
    "Separation": "constraints.separation.Separation",
    "Shards": "_core.shards.Shards",
    "Shooting": "control.nonlinear.transcription.Shooting",
    "ShootingLimits": "control.nonlinear.limits.Limits",
    "ShootingScales": "control.nonlinear.transcription.Scales",
    "ShotLeg": "control.leg.Leg",
    "ShotMotion": "control.nonlinear.motion.ShootingMotion",
    "Slice": "planning.goals.sliced.Slice",
    "SlicedControllerLayer": "controller.SlicedControllerLayer",
    "SlicedDiscrepancy": "slicing.discrepancy.SlicedDiscrepancy",
    "SlicedFeedback": "rollouts.sliced_feedback.SlicedFeedback",
    "SlicedFlow": "flow.module.SlicedFlow",
    "SlicedMatching": "training.matching.SlicedMatching",
    "Slicer": "slicing.slicer.Slicer",
    "SpanTable": "control.linear.propagators.table.SpanTable",
    "StateLimit": "constraints.limits.StateLimit",
    "SteppedPropagator": "control.linear.propagators.discrete.DiscretePropagator",
    "StraightMotion": "systems.integrator.StraightMotion",
    "Sweep": "control.linear.riccati.RiccatiRecursion",
    "Tracker": "control.tracking.controller.Tracker",
    "TrackingPolicy": "rollouts.policies.TrackingPolicy",
    "Trajectory": "rollouts.trajectory.Trajectory",
    "Unicycle": "systems.presets.Unicycle",
    "VaryingPropagator": "control.linear.propagators.varying.VaryingPropagator",
    "VelocityPolicy": "rollouts.policies.VelocityPolicy",
    "WaypointPolicy": "rollouts.policies.WaypointPolicy",
    "WrittenMotion": "files.drones.flight.WrittenMotion",
}
# Where two classes have been merged, new pickles take the first name.
_BY_HOME = {f"torchslice.{home}": name for name, home in reversed(STORED_NAMES.items())}


def stored_name(cls: type) -> str | None:
    return _BY_HOME.get(f"{cls.__module__}.{cls.__qualname__}")


def stored_class(name: str) -> Any:
    """The class with this stored name, or None."""
    if name not in STORED_NAMES:
        return None
    module, _, attribute = STORED_NAMES[name].rpartition(".")
    return getattr(import_module(f"torchslice.{module}"), attribute)
