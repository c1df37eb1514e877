"""Handing a pursuit's problems to whatever solves them fastest."""

import operator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.devices import is_remote, lacks_linalg, needs_gradient, readable
from .._core.draws import fixed_float
from .._core.internals import traced_as_constant
from .._core.synthetic import planted_matrix
from .._kernels import cpu, gpu, route
from .._operators.leading import LeadingClip
from . import admm
from .admm import Problem, Solution
from .penalties import ByColumn, Penalty

# Plain torch solves samples in chunks of about this many entries, which a CPU's cache holds.
_CHUNK_ENTRIES = 2**19
# The kernel's Gram matrix is always of the rows, which is wasteful for a tall matrix.
_ALWAYS_FEW_ROWS = 32
_LEADING_SIDE = 96


class Plan(NamedTuple):
    """How to solve: by ``steps`` of (τ/‖Y‖, factor on λ, α), or if ``None`` to tolerance."""

    penalty: Penalty
    steps: tuple[Tensor, Tensor, Tensor] | None
    tolerance: float
    limit: int
    spectral: str = "eigh"
    checkpoint: bool = False

    def for_kernel(self) -> tuple[Tensor | None, list[float]]:
        schedule = None if self.steps is None else torch.stack(self.steps, 1)
        settings = self.penalty.by_entry, self.tolerance, self.limit, *self.penalty.tuning
        return schedule, [fixed_float(float(value)) for value in settings]


def solve(problem: Problem, plan: Plan) -> Solution:
    data, observed, lam = problem
    rows, columns = data.shape[1:]
    inputs = data, *(plan.steps or ())
    if plan.spectral != "eigh":
        return _in_chunks(problem, plan)
    if plan.penalty.by_entry and _suits_leading(data, plan):
        return _in_chunks(problem, plan, leading=True)
    if route.on_cpu(*inputs, differentiable=plan.steps is not None):
        if rows > route.MOST_CPU_ROWS or rows > max(2 * columns, _ALWAYS_FEW_ROWS):
            return _in_chunks(problem, plan)
        if needs_gradient(*inputs):
            return _unrolled_natively(problem, plan)
        return Solution(*cpu.pursue(data, observed, lam[:, 0, 0], *plan.for_kernel()))
    if (
        route.triton_serves(data.device)
        and _suits_gpu(problem, plan)
        and not needs_gradient(*inputs)
    ):
        return Solution(*gpu.pursue(data, lam[:, 0, 0], *plan.for_kernel()))
    return _in_chunks(problem, plan)


def _suits_leading(data: Tensor, plan: Plan) -> bool:
    if plan.steps is not None or is_remote(data) or lacks_linalg(data) or needs_gradient(data):
        return False
    return min(data.shape[1:]) >= _LEADING_SIDE and len(data) > 0


def _suits_gpu(problem: Problem, plan: Plan) -> bool:
    data = problem.data
    if plan.penalty.by_entry or problem.observed is not None or data.dtype != torch.float32:
        return False
    rows = operator.index(data.shape[1])
    small = rows <= route.MOST_FUSED_GPU_ROWS and data.shape[2] <= route.MOST_FUSED_GPU_COLUMNS
    return small and gpu_pursuit_works(data.device, rows, plan.steps is None)


@traced_as_constant
def gpu_pursuit_works(device: torch.device, rows: int, adaptive: bool) -> bool:
    def agrees() -> bool:
        data = planted_matrix(rows, 37, 1, 4, batch=2, noise=0.1).matrix
        steps = torch.tensor([[0.08, 0.06], [1.0, 0.9], [1.6, 1.4]])
        lam = torch.tensor([0.3, 0.5])
        plan = Plan(ByColumn, None if adaptive else (steps[0], steps[1], steps[2]), 1e-3, limit=3)
        expected = _plainly(
            Problem(data.double(), None, lam.view(-1, 1, 1).double()), _widened(plan)
        )
        schedule, settings = plan.for_kernel()
        schedule = None if schedule is None else schedule.to(device)
        found = gpu.pursue(data.to(device), lam.to(device), schedule, settings)
        pairs = zip(found[:2], expected, strict=False)
        return all(got.cpu().double().allclose(wanted, 1e-3, 1e-3) for got, wanted in pairs)

    size = max(gpu.block_size(rows), gpu.STRIP)
    return route.passes_check("pursue" if adaptive else "unrolled", device, size, agrees)


def _widened(plan: Plan) -> Plan:
    steps: Any = plan.steps and tuple(each.double() for each in plan.steps)
    return plan._replace(steps=steps)


def _unrolled_natively(problem: Problem, plan: Plan) -> Solution:
    """The kernel's backward pass runs the layers again, so it keeps nothing but their input."""
    assert plan.steps is not None
    thresholds, weights, relaxations = plan.steps
    state = admm.start(problem, plan.penalty, thresholds[0])
    rows = admm.threshold_drops(thresholds), state.lam[:, 0] * weights, relaxations
    schedule = torch.stack(torch.broadcast_tensors(*rows), 2)
    low_rank, multiplier = cpu.unroll(state.data, state.observed, schedule, plan.penalty.by_entry)
    drop = thresholds[0] / thresholds[-1]
    last = admm.State(
        state.data * drop, state.observed, state.lam, low_rank, multiplier, state.unit / drop
    )
    return admm.finish(last, plan.penalty, plan.tolerance)


def _plainly(problem: Problem, plan: Plan, leading: bool = False) -> Solution:
    if plan.steps is not None:
        return admm.solve_unrolled(
            problem, plan.penalty, plan.steps,
            tolerance=plan.tolerance, route=plan.spectral, checkpoint=plan.checkpoint,
        )  # fmt: skip
    return admm.solve_to_tolerance(
        problem, plan.penalty, tolerance=plan.tolerance, route=plan.spectral, limit=plan.limit,
        leading=LeadingClip() if leading else None,
    )  # fmt: skip


def _in_chunks(problem: Problem, plan: Plan, leading: bool = False) -> Solution:
    data = problem.data
    if is_remote(data) or not readable(data):
        return _plainly(problem, plan)
    count = len(data) if leading else min(-(-data.numel() // _CHUNK_ENTRIES), len(data))
    if count <= 1:
        return _plainly(problem, plan, leading)
    parts: Any = [[None] * count if each is None else each.tensor_split(count) for each in problem]
    found = [_plainly(Problem(*chunk), plan, leading) for chunk in zip(*parts, strict=True)]
    return Solution(*map(torch.cat, zip(*found, strict=True)))
