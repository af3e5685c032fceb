"""The config of `torchslice steer`, and the rollout that it describes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchslice._core.seeds import MAX_SEED
from torchslice._core.versions import STEER_CONFIG
from torchslice.cli.constraints import CONSTRAINTS, build_constraints, constraints_conflict
from torchslice.cli.maps import locate_maps
from torchslice.cli.plant import SYSTEM, build_system, system_conflict
from torchslice.cli.targets import TARGETS, keyframes_conflict
from torchslice.files import limits
from torchslice.files.config import Key, choice, integer, number, positive, read_config, section

if TYPE_CHECKING:
    from torch import nn

    from torchslice.systems import System

_GAINS = {
    "dimension_scaled": "DimensionScaled",
    "front_loaded": "FrontLoaded",
    "remaining_time": "RemainingTime",
    "linear_decay": "LinearDecay",
    "constant": "Constant",
}


_NOISY_STEPS = 500  # what a stochastic rollout may choose, for the limit on its size
_OF_PLANS = ["land", "spares", "time_limit", "max_iterations", "constraints"]
_OF_PLANS += [key for key in TARGETS if key != "states"]
_OF_FEEDBACK = ["gain", "gain_value"]
# The keys that a rollout would ignore. The paper's rollouts share the last list.
_UNUSED = {
    "planned": [*_OF_FEEDBACK, "noise"],
    "stochastic": [*_OF_PLANS, *_OF_FEEDBACK, "directions", "sampler", "bins"],
    "feedback": [*_OF_PLANS, "tolerance", "states", "noise"],
}
SCHEMA = {
    "rollout": Key(
        choice("planned", "stochastic", "integrator", "finite_step", "instantaneous"),
        "a plan for the least energy (the default), a bridge under `noise`, or a feedback law",
    ),
    "system": Key(section(SYSTEM), "the dynamics (default: dx/dt = u)"),
    "noise": Key(number, "white noise on each input; it makes the rollout stochastic"),
    **TARGETS,
    "constraints": CONSTRAINTS,
    "steps": Key(integer(1, 10**6), "the number of time steps (default: 60)"),
    "keep": Key(integer(1, 10**6, "ends"), "store every n-th state, or just the `ends`"),
    "seed": Key(integer(0, MAX_SEED), "of the directions and the noise; --seed wins"),
    "directions": Key(integer(1, 10**5), "the number of projections in each step"),
    "sampler": Key(
        choice("frames", "uniform", "low_discrepancy", "fibonacci", "adaptive"),
        "how directions are drawn",
    ),
    "bins": Key(integer(2, 10**6), "match histograms of this many bins instead of sorting"),
    "gain": Key(choice(*_GAINS), "of a feedback law"),
    "gain_value": Key(positive, "the value of `gain: constant`"),
    "land": Key(
        choice("auto", "true", "false"),
        "end each point on a row of TARGET (default: auto, if the counts are equal)",
    ),
    "spares": Key(
        choice("true", "false"), "in a target of fewer rows, fill each once and let the rest wait"
    ),
    "time_limit": Key(positive, "the seconds after which a plan's searches stop"),
    "tolerance": Key(positive, "the share of the distance that a plan may leave"),
    "max_iterations": Key(integer(1, 10**9), "the most iterations of a plan"),
}


@dataclass(frozen=True)
class Settings:
    rollout: str = "planned"
    system: dict[str, Any] = field(default_factory=dict)
    noise: float | None = None
    states: list[str] | None = None
    keyframes: list[dict[str, Any]] = field(default_factory=list)
    constraints: list[dict[str, Any]] = field(default_factory=list)
    steps: int | None = 60
    keep: int | str = 1
    seed: int = 0
    directions: int | None = None
    sampler: str | None = None
    bins: int | None = None
    gain: str | None = None
    gain_value: float | None = None
    land: str | None = None
    paired: str | None = None
    hold_from: float | None = None
    spares: str | None = None
    time_limit: float | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    path: Path | None = field(default=None, compare=False)

    @classmethod
    def read(cls, path: Path | None, seed: int | None) -> Settings:
        """The config's settings, if there is one; a seed on the command line wins."""
        if path is None:
            return cls() if seed is None else cls(seed=seed)
        values = read_config(path, SCHEMA, STEER_CONFIG)
        # A stochastic rollout chooses its own steps.
        if "noise" in values:
            values = {"rollout": "stochastic", "steps": None, **values}
        settings = cls(**values, path=path)
        if conflict := settings._conflict():
            raise ValueError(f"{path}: {conflict}")
        for keyframe in settings.keyframes:
            keyframe["file"] = str((path.parent / keyframe["file"]).absolute())
        locate_maps(settings.constraints, path.parent)
        return settings if seed is None else replace(settings, seed=seed)

    def landing(self, flag: bool | None) -> Settings:
        """The settings under --land or --no-land, which win over the config."""
        settings = self if flag is None else replace(self, land=str(flag).lower())
        if conflict := settings._conflict():
            raise ValueError(f"{self.path}: {conflict}")
        return settings

    def check_size(self, count: int, dimension: int, itemsize: int) -> None:
        """Refuse a run whose states, controls and step matrices would pass the limit."""
        samples = self.system.get("steps") or self.system.get("samples")
        given = self.steps or _NOISY_STEPS
        steps = samples if samples and self.steps in (None, Settings.steps) else given
        kept = 2 if isinstance(self.keep, str) else -(-steps // self.keep) + 1
        size = 2 * kept * count * dimension * itemsize
        if self.rollout != "integrator":
            size += 4 * given * dimension**2 * 8
        if size > limits.MAX_TRAJECTORY_BYTES:
            raise ValueError(
                f"the trajectory of {count:,} points in {dimension} dimensions, at {kept:,} times, "
                f"would take {size / 1e9:.1f} GB, over the limit of "
                f"{limits.MAX_TRAJECTORY_BYTES / 1e9:g} GB; set `keep: ends` or fewer `steps` in a "
                "--config file, or use `torchslice fit` and `apply`"
            )

    def build(self, dimension: int) -> nn.Module:
        from torchslice import gains
        from torchslice.controller import SlicedControllerLayer
        from torchslice.rollouts.feedback import LTVRollout
        from torchslice.rollouts.planned import PlannedRollout
        from torchslice.rollouts.stochastic import StochasticRollout
        from torchslice.slicing.discrepancy import SlicedDiscrepancy

        common: dict[str, Any] = {"times": self.steps, "keep": self.keep, "progress": True}
        system = self.build_system(dimension)
        if self.rollout == "stochastic":
            common |= {} if self.tolerance is None else {"tolerance": self.tolerance}
            return StochasticRollout(system, self.noise, seed=self.seed, **common)
        discrepancy = SlicedDiscrepancy(
            self._build_directions(dimension), bins=self.bins, seed=self.seed
        )
        if self.rollout == "planned":
            stopping = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
            common |= {key: value for key, value in stopping.items() if value is not None}
            constraints = build_constraints(self.constraints, self.path)
            common["land"] = {"true": True, "false": False}.get(self.land or "", "auto")
            common |= {"spares": self.spares == "true", "time_limit": self.time_limit}
            return PlannedRollout(system, discrepancy, constraints=constraints, **common)
        values = [] if self.gain_value is None else [self.gain_value]
        gain = None if self.gain is None else getattr(gains, _GAINS[self.gain])(*values)
        controller = SlicedControllerLayer(discrepancy, gain)
        realization = "instantaneous" if self.rollout == "integrator" else self.rollout
        return LTVRollout(system, controller, realization=realization, **common)

    def _conflict(self) -> str | None:
        """Why these settings do not go together, since none may be ignored."""
        if self.noise is not None and self.noise <= 0:
            return "`noise` must be positive. With no noise, leave it out, and a plan is made"
        if self.rollout == "stochastic" and self.noise is None:
            return "`rollout: stochastic` needs `noise`"
        for key in _UNUSED.get(self.rollout, _UNUSED["feedback"]):
            if getattr(self, key) not in (None, []):
                return f"`rollout: {self.rollout}` has no {key}; remove it or change the rollout"
        if (self.gain == "constant") != (self.gain_value is not None):
            return "`gain: constant` and `gain_value` go together"
        if self.sampler is not None and self.directions is None:
            return "`sampler` needs the number of `directions`"
        if self.rollout in ("finite_step", "instantaneous") and not self.system:
            return f"`rollout: {self.rollout}` needs a `system`"
        if self.rollout == "integrator" and self.system:
            return "`rollout: integrator` has no system; choose finite_step or instantaneous"
        return (
            system_conflict(self.system)
            or keyframes_conflict(self.keyframes, self.hold_from)
            or constraints_conflict(self.constraints)
        )

    def build_system(self, dimension: int) -> System:
        try:
            return build_system(self.system, dimension)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    def _build_directions(self, dimension: int) -> Any:
        from torchslice import directions

        if self.sampler is None or self.directions is None:
            return self.directions
        if self.sampler == "adaptive":
            return directions.Adaptive(self.directions)
        if self.sampler != "fibonacci":
            return directions.Sampler(self.sampler, self.directions)
        if dimension != 3:
            raise ValueError(
                f"{self.path}: the fibonacci lattice is for 3 coordinates, not {dimension}; "
                "use low_discrepancy"
            )
        return directions.fibonacci(self.directions)
