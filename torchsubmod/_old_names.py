"""The first two releases pickled classes by their defining modules, with all attributes. This opens those pickles."""

import functools
import importlib
import importlib.util
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

#: Each module that has moved or been split, and the modules that now hold its contents.
MOVED = {
    "_cache": ["_core.cache"],
    "_matrix": ["_core.matrices"],
    "_random": ["_core.draws"],
    "_trees": ["_core.trees"],
    "constraints.base": ["constraints.intersection"],
    "constraints.floors": [],
    "constraints.lower_limits": ["constraints.linear"],
    "constraints.protocols": [],
    "polytopes.floored": [],
    "constraints.matroids": ["constraints.implicit_matroids"],
    "objectives.combinations": ["objectives.combinations.mixture", "objectives.combinations.given"],
    "objectives.coverage": ["objectives.coverage.function"],
    "objectives.facility_location": ["objectives.facility_location.function"],
    "objectives.feature_based": ["objectives.concave.feature_based"],
    "objectives.graph_cut": ["objectives.graph_cut.function"],
    "objectives.log_determinant": ["objectives.log_determinant.function"],
    "objectives.saturated_coverage": ["objectives.concave.saturated_coverage"],
    "objectives.sharded": ["objectives.combinations.sharded"],
    "objectives.similarity": ["objectives.similarity.building"],
    "polytopes.described": ["polytopes.cvxpy_polytope"],
    "polytopes.kept": ["polytopes.packing_program"],
    "polytopes.knapsacks": ["polytopes.disjoint_budgets"],
    "polytopes.program": ["polytopes.cvxpy_program"],
    "polytopes.ranks": ["polytopes.rank_inequalities"],
    "schemes.mixtures": ["schemes.rule_mixtures"],
    "solve": ["solvers.greedy", "solvers.maximize", "solvers.relax_and_round"],
}


def keep_old_names() -> None:
    """Let each old module, or a stand-in for it, look up what it lacks in its successors."""
    for old in MOVED:
        path = f"{__package__}.{old}"
        if path not in sys.modules and importlib.util.find_spec(path) is None:
            parent, _, name = path.rpartition(".")
            sys.modules[path] = ModuleType(path)
            setattr(sys.modules[parent], name, sys.modules[path])
        vars(importlib.import_module(path))["__getattr__"] = functools.partial(_successor, old)
    sys.modules[__package__].FacilityLocation.__setstate__ = _with_client_weights
    for name in "AtLeast", "Exactly", "Fixed", "Quotas":
        getattr(sys.modules[__package__], name).__setstate__ = _with_signed_rows


def _with_signed_rows(c: Any, state: dict[str, Any]) -> None:
    """In the second release, lower bounds had a form of their own."""
    vars(c).update(state)
    if isinstance(limits := state["_limits"], SimpleNamespace):
        old, base = limits.floors, _successor("constraints.lower_limits", "SignedRows")
        base.__init__(c, old.rows.with_values(-old.rows.values), -old.needs, old.names, limits.ceilings, limits.allowed)


class _FlooredPolytope:
    """The same for their regions."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows, linear = state["_floors"], importlib.import_module(f"{__package__}.polytopes.linear").LinearPolytope
        region = state["_base"] & linear(rows.with_values(-rows.values), -state["_needs"], state["_base"].upper())
        self.__class__, self.__dict__ = type(region), vars(region)


_GONE = {"Floors": SimpleNamespace, "Limits": SimpleNamespace, "FlooredPolytope": _FlooredPolytope}


def _with_client_weights(f: Any, state: dict[str, Any]) -> None:
    """In the first release, clients had no weights."""
    super(sys.modules[__package__].FacilityLocation, f).__setstate__(state)
    if not hasattr(f, "client_weights"):
        f.register_buffer("client_weights", None)


def _successor(old: str, name: str) -> Any:
    if name in _GONE:
        return _GONE[name]
    # Python asks for such names as __path__, which describe the module itself.
    for new in [] if name.startswith("__") else MOVED[old]:
        if name in (contents := vars(importlib.import_module(f"{__package__}.{new}"))):
            return contents[name]
    raise AttributeError(f"module '{__package__}.{old}' has no attribute {name!r}")
