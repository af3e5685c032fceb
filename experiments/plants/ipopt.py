"""The peer of the nonlinear solver: multiple shooting in CasADi, solved by IPOPT."""

from __future__ import annotations

from typing import Any

import numpy as np

from experiments.plants.textbook import Trip


class Ipopt:
    """One trip's problem with held inputs, built once and solved between any ends."""

    def __init__(self, trip: Trip, holds: int = 60) -> None:
        import casadi as ca

        self.trip, self.holds = trip, holds
        n, m, step = len(trip.start), len(trip.input_sizes), trip.horizon / holds
        t, x, v = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("v", m)
        u = ca.DM(np.broadcast_to(trip.trim, m)) + ca.DM(trip.input_sizes) * v

        def slope(t: Any, x: Any) -> Any:
            return ca.vertcat(*trip.f(ca, t, ca.vertsplit(x), ca.vertsplit(u)))

        stages = [slope(t, x)]
        for share in 0.5, 0.5, 1:
            stages.append(slope(t + share * step, x + share * step * stages[-1]))
        after = x + step * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3]) / 6
        advance = ca.Function("step", [t, x, v], [after, step * ca.sumsqr(u)]).map(holds)
        states, inputs = ca.SX.sym("X", n, holds + 1), ca.SX.sym("V", m, holds)
        reached, energies = advance(step * np.arange(holds)[None], states[:, :-1], inputs)
        self.unit = trip.horizon * float(np.sum(np.square(trip.input_sizes)))
        problem = {
            "x": ca.veccat(states, inputs),
            "f": ca.sum2(energies) / self.unit,
            "g": ca.vec(reached - states[:, 1:]),
        }
        options = {"print_level": 0, "sb": "yes", "max_iter": 300}
        quiet = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
        self.solver = ca.nlpsol("trip", "ipopt", problem, quiet)

    def energy(self, start: Any, goal: Any, guesses: int = 1) -> float:
        """The least from a straight line of states and random bends of it, or else infinity."""
        trip, holds, rng = self.trip, self.holds, np.random.default_rng(0)
        n, m, given = len(start), len(trip.input_sizes), trip.given
        end = np.array(start, float)
        end[given] = goal
        sides = []
        for side, far in enumerate([-np.inf, np.inf]):
            x = np.full((holds + 1, n), trip.states[side] if trip.states else far, float)
            x[0], x[-1, given] = start, end[given]
            u = np.full((holds, m), trip.inputs[side] if trip.inputs else far, float)
            sides.append(np.r_[x.ravel(), ((u - trip.trim) / trip.input_sizes).ravel()])
        phases, best = np.linspace(0, np.pi, holds + 1)[:, None], np.inf
        for guess in range(guesses):
            x, v = np.linspace(start, end, holds + 1), 0.1 * rng.standard_normal((holds, m))
            if guess:
                x += np.sin(guess * phases) * rng.standard_normal(n) * np.abs(end - start) / 3
                v += np.cos((guess - 1) * phases[1:]) * rng.choice([-1, 1], m)
            first = np.r_[x.ravel(), v.ravel()]
            found = self.solver(x0=first, lbx=sides[0], ubx=sides[1], lbg=0, ubg=0)
            if self.solver.stats()["success"]:
                best = min(best, float(found["f"]) * self.unit)
        return best
