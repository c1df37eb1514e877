"""A solver of fixed depth that stops after each iteration, to show its result."""

from functools import partial

from .._operators.prox import clip_singular_values
from .admm import Plan, Problem, Solution, State, advance, finish, start, threshold_drops


class Stepper:
    """Each call with the same problem goes an iteration further."""

    def __init__(self) -> None:
        self.done = 0
        self.state: State | None = None

    def solve(self, problem: Problem, plan: Plan) -> Solution:
        assert plan.steps is not None
        thresholds, weights, relaxations = plan.steps.unbind(1)
        state = start(problem, plan.penalty, thresholds[0]) if self.state is None else self.state
        self.state = advance(
            state.lower_threshold(threshold_drops(thresholds)[self.done]),
            plan.penalty,
            partial(clip_singular_values, route=plan.spectral),
            problem.lam * weights[self.done],
            relaxations[self.done],
        )
        self.done += 1
        return finish(self.state, plan.penalty, plan.tolerance)

    def one_deeper(self, plan: Plan) -> Plan:
        """For a solver that starts anew each time."""
        assert plan.steps is not None
        self.done += 1
        return plan._replace(steps=plan.steps[: self.done])
