"""The first two releases pickled classes by their defining modules, with all attributes. This opens those pickles.

It also keeps the entry point of the command that they installed, `torchsubmod.experiments.cli:main`.
"""

import functools
import importlib
import sys
from abc import ABC
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace
from typing import Any

#: Each module that is gone or has lost a class, and the modules that now hold its contents.
MOVED = {
    "_cache": "_core.cache",
    "_matrix": "_core.matrices",
    "_random": "_core.draws",
    "_trees": "_core.trees",
    "analysis.balance": "relaxation.balance",
    "analysis.closure": "relaxation.correlation",
    "analysis.counterexamples": "bounds.counterexamples",
    "constraints.base": "constraints.intersection",
    "constraints.column_restricted": "constraints.flows",
    "constraints.floors": "",
    "constraints.implicit_matroids": "constraints.matroid",
    "constraints.lower_limits": "constraints.linear",
    "constraints.matroids": "constraints.matroid",
    "constraints.protocols": "",
    "constraints.tree_flow": "constraints.flows",
    "experiments.cli": "cli.main",
    "extension": "relaxation.extension",
    "independence.whole_vectors": "constraints.independence.linear",
    "objectives.combinations": "objectives.combinations.sums",
    "objectives.combinations.given": "objectives.combinations.sums",
    "objectives.combinations.mixture": "objectives.combinations.sums",
    "objectives.concave.feature_based": "objectives.concave.function",
    "objectives.concave.kernels": "objectives.concave.arithmetic",
    "objectives.concave.saturated_coverage": "objectives.concave.function",
    "objectives.coverage.function": "objectives.coverage",
    "objectives.facility_location": "objectives.facility_location.function",
    "objectives.feature_based": "objectives.concave.function",
    "objectives.graph_cut": "objectives.quadratic.graph_cut",
    "objectives.graph_cut.function": "objectives.quadratic.graph_cut",
    "objectives.log_determinant": "objectives.log_determinant.function",
    "objectives.log_determinant.from_features": "objectives.log_determinant.sources",
    "objectives.protocols.costing": "",
    "objectives.saturated_coverage": "objectives.concave.function",
    "objectives.sharded": "objectives.combinations.sharded",
    "objectives.similarity": "objectives.similarity.building",
    "objectives.weighted_rank": "constraints.weighted_rank",
    "polytopes.base_mixtures": "constraints.polytopes.rank_inequalities",
    "polytopes.described": "constraints.polytopes.cvxpy_polytope",
    "polytopes.floored": "",
    "polytopes.kept": "constraints.polytopes.packing_program",
    "polytopes.knapsacks": "constraints.polytopes.disjoint_budgets",
    "polytopes.packing_solvers": "constraints.polytopes.packing_program",
    "polytopes.program": "constraints.polytopes.cvxpy_program",
    "polytopes.ranks": "constraints.polytopes.rank_inequalities",
    "polytopes.standard_form": "constraints.polytopes.cvxpy_program",
    "schemes.knapsack": "constraints.schemes.packing",
    "schemes.mixtures": "constraints.schemes.rule_mixtures",
    "schemes.online.arrivals": "constraints.schemes.online.streams",
    "schemes.online.loads": "constraints.schemes.online.streams",
    "schemes.pruning": "relaxation.pruning",
    "solve": "solvers.greedy solvers.maximize solvers.relax_and_round",
}
#: The same for whole folders.
MOVED_FOLDERS = {
    "analysis": "relaxation",
    "experiments": "cli",
    "independence": "constraints.independence",
    "polytopes": "constraints.polytopes",
    "schemes": "constraints.schemes",
}


def keep_old_names() -> None:
    sys.meta_path.append(_StandIns)
    # This was a folder, and Python looks for a module only inside one.
    sys.modules[f"{__package__}.objectives.coverage"].__path__ = []
    for old in MOVED:
        if module := sys.modules.get(f"{__package__}.{old}"):
            _StandIns.exec_module(module)
    sys.modules[__package__].FacilityLocation.__setstate__ = _with_client_weights
    for name in "AtLeast", "Exactly", "Fixed", "Quotas":
        getattr(sys.modules[__package__], name).__setstate__ = _with_signed_rows


class _StandIns:
    """Python's last resort for an import. It makes an empty module, which looks up each name in its successors."""

    @classmethod
    def find_spec(cls, path: str, *_: object) -> ModuleSpec | None:
        package, _dot, old = path.partition(".")
        is_old = package == __package__ and (old in MOVED or old.partition(".")[0] in MOVED_FOLDERS)
        return ModuleSpec(path, cls, is_package=True) if is_old else None  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_successor, module.__name__.partition(".")[2])


def _with_signed_rows(c: Any, state: dict[str, Any]) -> None:
    """In the second release, lower bounds had a form of their own."""
    vars(c).update(state)
    if isinstance(limits := state["_limits"], SimpleNamespace):
        old, base = limits.floors, _successor("constraints.lower_limits", "SignedRows")
        base.__init__(c, old.rows.with_values(-old.rows.values), -old.needs, old.names, limits.ceilings, limits.allowed)


class _FlooredPolytope(ABC):  # noqa: B024
    """The same for their regions. It can turn into a `Polytope` only if the two have the same base."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows, linear = state["_floors"], _successor("polytopes.linear", "LinearPolytope")
        region = state["_base"] & linear(rows.with_values(-rows.values), -state["_needs"], state["_base"].upper())
        self.__class__, self.__dict__ = type(region), vars(region)


_GONE: dict[str, Any] = {"Floors": SimpleNamespace, "Limits": SimpleNamespace, "FlooredPolytope": _FlooredPolytope}
# The second manual built the answer of `for_costing` from these. Solvers no longer ask for it.
_GONE |= {"Workload": SimpleNamespace, "work_of": lambda **sizes: 0.0}


def _with_client_weights(f: Any, state: dict[str, Any]) -> None:
    """In the first release, clients had no weights."""
    super(sys.modules[__package__].FacilityLocation, f).__setstate__(state)
    if not hasattr(f, "client_weights"):
        f.register_buffer("client_weights", None)


def _successor(old: str, name: str) -> Any:
    if name in _GONE:
        return _GONE[name]
    folder, dot, rest = old.partition(".")
    successors = MOVED[old].split() if old in MOVED else [MOVED_FOLDERS[folder] + dot + rest]
    # Python asks for such names as __file__, which describe the module itself.
    for new in [] if name.startswith("__") else successors:
        if name in (contents := vars(importlib.import_module(f"{__package__}.{new}"))):
            return contents[name]
    raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")
