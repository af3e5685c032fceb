"""Replays and least energies that use none of the library's mathematics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment

import torchslice as ts

Dynamics = Callable[[float, np.ndarray, np.ndarray], np.ndarray]


def affine(A, B, drift=0.0) -> Dynamics:
    return lambda t, x, u: x @ np.transpose(A) + u @ np.transpose(B) + drift


def unicycle(t, x, u):
    return np.stack([u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), u[:, 1]], 1)


def pendulum(t, x, u):
    return np.stack([x[:, 1], u[:, 0] - 9.81 * np.sin(x[:, 0])], 1)


def flow(f: Dynamics, control, x: np.ndarray, start: float, end: float, tolerance: float = 1e-11):
    """The states at `end` under `control(t)`, and the mean energy on the way."""

    def slope(t, state):
        u = np.asarray(control(min(t, end * (1 - 1e-10))))
        return np.append(f(t, state[:-1].reshape(x.shape), u), np.square(u).sum() / len(x))

    state = np.append(x, 0)
    state = solve_ivp(slope, (start, end), state, "DOP853", rtol=tolerance, atol=tolerance / 100).y
    return state[:-1, -1].reshape(x.shape), state[-1, -1]


def replay(f: Dynamics, path: ts.Trajectory, jumps: Sequence[float] = (), tolerance: float = 1e-11):
    """Where `path.control` leads, and its energy."""
    x, energy = path.states[0].numpy(), 0.0
    for span in pairwise([0.0, *jumps, float(path.times[-1])]):
        x, spent = flow(f, path.control, x, *span, tolerance)
        energy += spent
    return x, energy


def energies(path: ts.Trajectory) -> np.ndarray:
    """Each particle's own, by the midpoint rule."""
    horizon = float(path.times[-1])
    times = (np.arange(1000) + 0.5) * horizon / 1000
    return horizon * np.mean([np.square(path.control(t).numpy()).sum(-1) for t in times], 0)


def continuous_reach(A, B, drift, horizon: float):
    """Φ, the Gramian and the drift's offset, by quadrature."""
    A, B = np.array(A, float), np.array(B, float)

    def integral(function):
        return quad_vec(function, 0, horizon, epsabs=1e-14, epsrel=1e-13)[0]

    gramian = integral(lambda s: expm(A * s) @ B @ B.T @ expm(A * s).T)
    return expm(A * horizon), gramian, integral(lambda s: expm(A * s) @ (drift + 0 * B[:, 0]))


def discrete_reach(steps: Sequence[tuple], dt: float):
    """The same for a list of each step's (A, B, drift)."""
    transition = np.eye(len(steps[0][0]))
    gramian, offset = 0 * transition, 0 * transition[0]
    for A, B, drift in steps:
        transition, offset = A @ transition, A @ offset + drift
        gramian = A @ gramian @ A.T + B @ B.T / dt
    return transition, gramian, offset


def least_mean(costs: np.ndarray) -> float:
    return float(costs[linear_sum_assignment(costs)].mean())


def linear_minimum(reach: tuple, source, target, states: Sequence[int]) -> float:
    """The least energy that brings `states` of the source onto the rows of the target."""
    transition, gramian, offset = reach
    gaps = np.asarray(target) - (np.asarray(source) @ transition.T + offset)[:, None, list(states)]
    inverse = np.linalg.inv(gramian[np.ix_(states, states)])
    return least_mean((gaps @ inverse * gaps).sum(-1))


def ipopt_minimum(name: str, horizon: float, source, target, holds: int) -> float:
    """Solve every pair by multiple shooting from three guesses, and then assign exactly."""
    import casadi as ca

    source, target = np.asarray(source), np.asarray(target)
    n, given, m, step = source.shape[1], target.shape[1], 1 + (name == "unicycle"), horizon / holds
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)

    def slope(x):
        if name == "unicycle":
            return ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])
        return ca.vertcat(x[1], u[0] - 9.81 * ca.sin(x[0]))

    stages = [slope(x)]
    for share in 0.5, 0.5, 1:
        stages.append(slope(x + share * step * stages[-1]))
    after = x + step * (stages[0] + 2 * stages[1] + 2 * stages[2] + stages[3]) / 6
    states, inputs = ca.SX.sym("X", n, holds + 1), ca.SX.sym("U", m, holds)
    ends = ca.SX.sym("ends", n + given)
    defects = (
        ca.Function("step", [x, u], [after]).map(holds)(states[:, :-1], inputs) - states[:, 1:]
    )
    problem = {
        "x": ca.veccat(states, inputs),
        "p": ends,
        "f": step * ca.sumsqr(inputs),
        "g": ca.veccat(states[:, 0] - ends[:n], states[:given, -1] - ends[n:], defects),
    }
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False, "ipopt.max_iter": 200}
    solver, rng = ca.nlpsol("pair", "ipopt", problem, quiet), np.random.default_rng(0)

    def cost(start, goal):
        line, best = np.linspace(start, np.r_[goal, start[given:]], holds + 1).ravel(), np.inf
        for speed in 0.0, 1.0, -1.0:
            guess = np.r_[line, speed + 0.1 * rng.standard_normal(m * holds)]
            value = float(solver(x0=guess, p=np.r_[start, goal], lbg=0, ubg=0)["f"])
            best = min(best, value) if solver.stats()["success"] else best
        return best

    goals, columns = np.unique(target, axis=0, return_inverse=True)
    return least_mean(np.array([[cost(a, b) for b in goals] for a in source])[:, columns.ravel()])
