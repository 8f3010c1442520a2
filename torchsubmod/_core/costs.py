"""The cost model. A part tells it the sizes of what it will do, and gets back an amount of work.

Work decides how a run without a time limit shares out its effort, and whether a step fits before a deadline. It is a
formula of sizes alone, so it repeats exactly. Its unit is a nanosecond of a nominal two-core CPU.
"""

import sys

#: The work that the nominal machine does in a second.
SECOND = 1e9
#: A real machine may be this many times slower.
SLOWEST = 4

_IMPORT_SECONDS = {"scipy.sparse": 0.1, "scipy.optimize": 0.1, "cvxpy": 0.4}


def work_of(
    *, steps: float = 0, entries: float = 0, lookups: float = 0, products: float = 0, exchanges: float = 0
) -> float:
    """Of some code in torch.

    Args:
        steps: operations, each of which costs as much as thousands of entries whatever its size.
        entries: entries that are visited in order, each counted once for every pass.
        lookups: entries that are reached through an index.
        products: multiplications in a product of dense matrices.
        exchanges: collectives with other ranks.
    """
    return 4e3 * steps + entries + 5 * lookups + products / 30 + 4e5 * exchanges


def matrix_product(rows: int, columns: int, stored: int) -> float:
    """For each vector of a batch, in the sparse or the dense form, whichever is quicker."""
    return min(stored / 4, work_of(products=rows * columns)) + work_of(entries=rows + columns)


def factorisation(rows: int) -> float:
    """Of one large dense matrix, with the copy that it takes."""
    return 0.006 * rows**3 + work_of(lookups=2 * rows**2)


def eigenvectors(rows: int) -> float:
    """Of one dense symmetric matrix."""
    return 0.1 * rows**3 + 50 * rows**2


def users_value(n: int, is_batched: bool = True) -> float:
    """A guess for one set of n elements. A function that is not batched is called for each."""
    return 20 * n + (0 if is_batched else 3e4)


def users_test(elements: int) -> float:
    """A guess for asking a constraint whether each of so many elements could join a set."""
    return 200 * elements


def first_import(module: str) -> float:
    return 0 if module in sys.modules else _IMPORT_SECONDS[module] * SECOND


def lp_building(*, entries: int = 0, columns: int = 0) -> float:
    """Of handing a part of a linear program to HiGHS."""
    return 40 * entries + 100 * columns


def lp_start(entries: int, columns: int) -> float:
    """Of a solve by HiGHS, apart from its pivots."""
    return work_of(steps=50) + 60 * (entries + 4 * columns)


def lp_pivot(rows: int, columns: int) -> float:
    return work_of(steps=1, lookups=rows + columns)


def branching(entries: int, looks: int, nodes: int) -> float:
    """Of HiGHS's branch and bound so far. It looks at its limits after each dive or round of cuts."""
    return 2e5 * (entries + 1) ** 0.5 * looks + (1.2e5 + 50 * entries) * nodes


def lp_pricing(entries: int) -> float:
    """Of a pass over a linear program in SciPy."""
    return 8 * entries


def cvxpy_translation(*, nodes: int = 0, entries: int = 0, data: int = 0) -> float:
    """Of expressions with so many nodes, entries in their values, and numbers in their constants."""
    return 2e5 * nodes + 10 * entries + 500 * data


def cvxpy_solve(n: int) -> float:
    """A guess for a region of n coordinates that a user wrote."""
    return 3e6 + 1e4 * n


def conic_start(entries: int, rows_and_columns: int) -> float:
    """Of Clarabel's set-up. At worst, its ordering looks at every pair of rows."""
    return 500 * entries + 0.02 * rows_and_columns**2
