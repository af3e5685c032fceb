"""Constraints on a long flight, by a receding horizon, so that the work grows like its length.

A keyframe that fixes the whole state parts the flight into independent problems. Through keyframes
that leave states free, a window of three legs is solved and its first two are kept. The third looks
ahead: without it, particles could reach a keyframe too fast to avoid each other after it. A
window that fails all the same is solved again, together with the one before.

In each window the cost is the squared distance from the cheapest input that rejoins the free
motion at the window's end. So a flight on which no constraint binds stays as it is, except that
a window across the border of two acts is the cheapest input over its own times.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torchslice.control.boundary import BoundaryConditions, whole_state
from torchslice.control.chain import ChainedMotion
from torchslice.control.motion import Motion, met_values
from torchslice.planning.constrained.outcome import Outcome

# Up to this many legs are solved at once. More would save a little energy, in much more time.
_AT_ONCE = 4
# Otherwise a window has so many legs, and so many of them are kept.
_SEEN, _KEPT = 3, 2


def needs_windows(motion: Motion) -> bool:
    is_long = motion.is_least_energy and len(motion.boundary_conditions) > _AT_ONCE
    return is_long or isinstance(motion, ChainedMotion)


def enforce_in_windows(
    motion: Motion, enforce: Callable[[Motion], Outcome], certify: Callable[[Motion], Outcome]
) -> Outcome:
    """`enforce` bends the motion of one window, and `certify` only checks one.

    The part of a window that is kept is certified again, so that the margins are its own.
    """
    outcomes, is_changed = list[Outcome](), False
    while ahead := _after(motion, outcomes):
        if motion.part_before(ahead[0].time).is_least_energy:
            seen, kept = _window(ahead, motion.starts.shape[-1])
            free = _rejoining(motion, outcomes, ahead[:seen])
            # Across the border of two acts this differs from `motion`, and it is what is certified.
            is_changed |= motion.part_before(ahead[0].time) is not motion.part_before(
                ahead[seen - 1].time
            )
        else:  # Only a linear plant's cheapest input can be made again for other times.
            free = motion.part_before(ahead[0].time)
            kept = len(free.boundary_conditions)
        outcome, end = enforce(free), ahead[kept - 1].time
        # A window that was cut short chose the free states at this one's start. If this one fails,
        # the two are solved together.
        is_inherited = bool(outcomes) and isinstance(outcomes[-1].motion, ChainedMotion)
        if outcome.fault() and is_inherited and not outcomes[-1].fault():
            both = (*outcomes.pop().motion.boundary_conditions, *free.boundary_conditions)
            outcome, is_changed = enforce(_rejoining(motion, outcomes, both)), True
        is_changed |= outcome.motion is not free
        if end < free.system.horizon:
            window = motion.system.trajectory_solver().during(outcome.motion.system.plan_start, end)
            given = tuple(each for each in outcome.motion.boundary_conditions if each.time <= end)
            head = ChainedMotion(window, [outcome.motion], given)
            outcome = replace(outcome, motion=head, certificates=certify(head).certificates)
        outcomes.append(outcome)
    parts = [each.motion for each in outcomes]
    if is_changed:
        motion = ChainedMotion(motion.system, parts, motion.boundary_conditions)
    return Outcome.joined(motion, outcomes)


def _after(motion: Motion, outcomes: list[Outcome]) -> BoundaryConditions:
    end = outcomes[-1].motion.system.horizon if outcomes else motion.system.plan_start
    return tuple(each for each in motion.boundary_conditions if each.time > end)


def _window(ahead: BoundaryConditions, states: int) -> tuple[int, int]:
    """How many of the conditions to solve for, and how many to keep."""
    for count, condition in enumerate(ahead[:_AT_ONCE], 1):
        if len(condition.states) == states or count == len(ahead):
            return count, count
    return _SEEN, _KEPT


def _rejoining(motion: Motion, done: list[Outcome], conditions: BoundaryConditions) -> Motion:
    """The cheapest motion on from what is `done`, to the whole state that `motion` has then."""
    start = done[-1].motion.system.horizon if done else motion.system.plan_start
    x, end = (done[-1].motion if done else motion).state(start), conditions[-1].time
    given = (*conditions[:-1], *whole_state(end, x.shape[-1]))
    window = motion.system.trajectory_solver().during(start, end)
    free = window.trajectory_solver().solve(x, given, met_values(motion, given))
    free.boundary_conditions = conditions  # The search may change the states that they leave free.
    return free
