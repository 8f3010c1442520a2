"""What tests patch to switch off a stage, or to shorten a run."""

STAGES = "torchsubmod.solvers.stages"
ITERATIONS = "torchsubmod.search.problem.ITERATIONS_PER_ELEMENT"
FEWEST_ITERATIONS = "torchsubmod.search.problem.FEWEST_ITERATIONS"


def never(run):
    return False


def switch_off(monkeypatch, *stages):
    for stage in stages:
        monkeypatch.setattr(f"{STAGES}.{stage}.when", never)
