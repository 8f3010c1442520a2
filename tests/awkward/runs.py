"""Runs the solvers on the problem of a seed, and collects what was false."""

import contextlib
import traceback
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from unittest.mock import patch

from shortcuts import FEWEST_ITERATIONS, ITERATIONS, STAGES, never

import torchsubmod as ts
from awkward.claims import false_claims, false_guarantee, is_optimum
from awkward.problems import Draw

# The other solvers take turns, and `maximize` always runs.
_TURNS = (
    partial(ts.greedy, method="stochastic"),
    partial(ts.greedy, fill=True),
    partial(ts.greedy, method="random"),
    partial(ts.relax_and_round),
    partial(ts.greedy, method="stochastic", fill=True),
    partial(ts.relax_and_round, samples=16),
    partial(ts.greedy, method="random", fill=True),
)
# All seeds but the multiples of this get fewer iterations, which must make no claim false.
_FULL_EFFORT = 40
_SHORTCUTS = {
    "torchsubmod.relaxation.algorithms._GREEDY_STEPS": 3,
    "torchsubmod.relaxation.algorithms._LOCAL_STEPS": 3,
    "torchsubmod.solvers.stages.SAMPLED_STEPS": (3, 3),
    ITERATIONS: 2,
    FEWEST_ITERATIONS: 0,
}


def check_seed(seed, counts=None):
    """One line for each false claim or crash. `counts` is updated with what was tried and claimed."""
    counts, draw = Counter() if counts is None else counts, Draw(seed)
    settings = dict(_SHORTCUTS) if seed % _FULL_EFFORT else {}
    if draw.n <= 14:
        settings[f"{STAGES}.ENUMERATE.when"] = never
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=UserWarning))
        for name, setting in settings.items():
            stack.enter_context(patch(name, setting))
        faults = list(_guarded("building", _check_draw(draw, seed, counts)))
    counts.update(f"false: {kind}" for _, kind, _ in faults)
    counts["false claims"] += len(faults)
    return [f"seed {seed}: {step}: {kind}: {evidence} <- {draw}" for step, kind, evidence in faults]


def _guarded(step, faults):
    try:
        yield from faults
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        last = next((frame for frame in reversed(frames) if "torchsubmod" in Path(frame.filename).parts), frames[-1])
        message = " ".join(str(error).split())
        yield (
            step,
            "crash",
            f"{type(error).__name__} in {Path(*Path(last.filename).parts[-2:])}:{last.lineno}: {message}",
        )


def _check_draw(draw, seed, counts):
    problem = draw.build()
    counts["problems" if problem else "kernels refused"] += 1
    if not problem:
        return
    if problem.write:
        yield from _guarded("maximize before the write", _fill_caches(problem))
        problem.write()
    # Only `maximize` promises to question submodularity.
    others = [partial(ts.greedy), _TURNS[seed % len(_TURNS)]] if problem.is_submodular else []
    for solver in *others, partial(ts.maximize):
        name = " ".join([solver.func.__name__, *(f"{key}={value}" for key, value in solver.keywords.items())])
        yield from _guarded(name, ((name, *fault) for fault in check_call(solver, problem, seed, counts)))


def _fill_caches(problem):
    """The truth is about later data, so only a crash counts here."""
    ts.maximize(problem.f, problem.c)
    yield from ()


def check_call(solver, problem, seed, counts):
    """Yields the false claims of one call of `solver`, which is a `partial`."""
    counts["solver calls"] += 1
    truth, solution = problem.truth, solver(problem.f, problem.c, seed=seed)
    counts["optimal"] += solution.status == "optimal"
    counts["with a guarantee"] += solution.guarantee is not None
    if solver.func is ts.maximize:
        counts["maximize calls"] += 1
        counts["maximize reached the optimum"] += is_optimum(solution, truth)
    yield from false_claims(solution, truth, problem.is_submodular)
    # The pipeline's ratio holds in expectation and in the limit of small steps, so no finite run can refute it.
    if solver.func is not ts.relax_and_round:
        is_double_greedy = truth.is_free and solution.guarantee == 0.5
        is_random = solver.func is ts.greedy and ("method" in solver.keywords or is_double_greedy)
        rerun = (lambda other: solver(problem.f, problem.c, seed=other)) if is_random else None
        yield from false_guarantee(solution, truth, rerun)
