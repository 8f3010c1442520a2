"""Every built-in objective on awkward data. Each maker returns the objective and its formula."""

import numpy as np

import torchsubmod as ts
from awkward import formulas
from awkward.data import HUGE

_FLOATS = ("float16", "float32", "float64")


def _vector(source, length):
    return source.twisted(length, 1, ("plain", "offset", "element offsets", "outlier", "huge element"))[:, 0]


def _clients(source):
    return int(source.rng.integers(3, 16))


def _features(source, metrics=("sqeuclidean", "euclidean", "cosine", "rbf"), may_be_sparse=True):
    """Arguments for `from_features`, and the similarity on which the manual says that it builds."""
    points = source.plain(source.n, 3) + source.pick(0, 0, 1e3)
    points[HUGE] += source.pick(0, 0, 1e4)
    points = source.rounded(points * source.pick(1, source.power(-12, 12)))
    # A zero row has no cosine.
    points[~points.any(1)] = points.min(where=points > 0, initial=1)
    source.note(f"from_features {points.dtype}")
    arguments = points, source.noted(*metrics), source.pick(None, 4) if may_be_sparse else None
    return arguments, ts.similarity(*arguments).to_dense().numpy()


def _on_similarity(source, kind, matrix, **options):
    source.notes += [f"{name}={value}" for name, value in options.items()]
    if source.chance(0.2):
        arguments, stored = _features(source)
        return kind.from_features(*arguments, **options), stored.astype(float)
    argument, stored = source.store(matrix())
    return kind(argument, **options), stored


def modular(source):
    signs = source.pick(1, 1, source.rng.choice([-1, 1, 1], source.n))
    argument, weights = source.store(signs * _vector(source, source.n))
    return ts.Modular(argument), formulas.modular(weights)


def facility_location(source):
    f, stored = _on_similarity(source, ts.FacilityLocation, lambda: source.twisted(source.n, _clients(source)))
    return f, formulas.facility_location(stored)


def coverage(source):
    m = source.pick(source.n, _clients(source))
    chances = source.plain(source.n, m)
    match source.noted("0/1", "0/1", "disjoint", "chances", "tiny chances", "near certain"):
        case "0/1":
            chances = (chances > 0.6).astype(source.pick(bool, "int64", "float32", "float64"))
        case "disjoint":
            chances = np.eye(source.n, m, dtype=source.pick("float32", "float64"))
        case style:
            small = chances * source.power(-14, -4)
            chances = {"chances": chances, "tiny chances": small, "near certain": (chances > 0.5) * (1 - small)}[style]
            chances = source.rounded(chances, _FLOATS)
    incidence, chances = source.hand_over(chances)
    argument, weights = source.store(_vector(source, m)) if source.chance(0.8) else (None, np.ones(m))
    return ts.Coverage(incidence, argument), formulas.coverage(chances, weights)


def graph_cut(source):
    def matrix():
        arcs = source.twisted(source.n, source.n, *[("huge diagonal",)] * source.chance(0.3))
        return source.pick(arcs, arcs + arcs.T)

    tradeoff = source.pick(1.0, 1.0, 1.0, 0.3, 0.5, 1.7)
    f, stored = _on_similarity(source, ts.GraphCut, matrix, tradeoff=tradeoff)
    return f, formulas.graph_cut(stored, tradeoff)


def feature_based(source):
    m = _clients(source)
    features, amounts = source.store(source.twisted(source.n, m, *[("huge element",)] * source.chance(0.3)))
    argument, weights = source.store(source.plain(m, 1)[:, 0]) if source.chance(0.4) else (None, np.ones(m))
    cap = 2.3 * float(np.median(amounts.max(1)))
    concave, rise = {
        "sqrt": ("sqrt", formulas.root),
        "log1p": ("log1p", formulas.logarithm),
        "cap": (cap, formulas.capped(cap, np.ones((1, m)))),
        "curve": (lambda sums: sums**0.5, formulas.root),
    }[source.noted("sqrt", "sqrt", "log1p", "cap", "curve")]
    formula = formulas.concave_of_sums(amounts, weights, rise)
    return ts.FeatureBased(features, concave, argument), formulas.subtracted(formula) if callable(concave) else formula


def saturated_coverage(source):
    fraction, m = source.pick(0.03, 0.1, 0.3, 1.0), _clients(source)
    f, stored = _on_similarity(source, ts.SaturatedCoverage, lambda: source.twisted(source.n, m), fraction=fraction)
    return f, formulas.concave_of_sums(stored, np.ones(stored.shape[1]), formulas.capped(fraction, stored))


def _kernel(source):
    vectors = source.plain(source.n, source.pick(2, 4, 2 * source.n))
    match source.noted("plain", "offset", "huge element", "huge diagonal"):
        case "offset":
            vectors += source.power(1, 4)
        case "huge element":
            vectors[HUGE] *= source.power(2, 6)
        case "huge diagonal":
            vectors = np.hstack([vectors, source.power(2, 6) * np.diag(source.rng.integers(0, 2, source.n))])
    kernel = vectors @ vectors.T * source.scale
    return source.rounded((kernel + kernel.T) / 2)


def _definiteness(kernel, regularizer):
    """The least eigenvalue at a unit diagonal, which is what rounding the entries can destroy."""
    matrix = kernel.astype(float) + regularizer * np.eye(len(kernel))
    lengths = np.sqrt(matrix.diagonal())
    return np.linalg.eigvalsh(matrix / lengths / lengths[:, None])[0]


def log_determinant(source):
    arguments, kernel = _features(source, ("rbf", "cosine"), False) if source.chance(0.3) else (None, _kernel(source))
    regularizer = source.pick(1.0, 1.0, 0.5, source.power(-12, -3), source.power(-12, 0) * source.scale)
    while _definiteness(kernel, regularizer) < 1e-13:
        regularizer *= 10
    source.note(f"regularizer={regularizer:.0e}")
    precision = np.finfo("float32" if kernel.itemsize <= 4 else "float64").eps
    source.may_be_refused |= _definiteness(kernel, regularizer) < 2 * source.n * precision
    if arguments:
        f = ts.LogDeterminant.from_features(*arguments, regularizer=regularizer)
        # Rounding may have left it asymmetric. To first order, its determinants are those of its symmetric part.
        kernel = (f.kernel.double() + f.kernel.double().T).numpy() / 2
        # A kernel from features is refused only when it is first examined.
        _ = f.monotone
    else:
        f = ts.LogDeterminant(source.hand_over(kernel, may_be_sparse=False, is_kernel=True)[0], regularizer)
    return f, formulas.log_determinant(kernel.astype(float), regularizer)


def weighted_rank(source):
    groups = source.rng.integers(0, 5, source.n)
    argument, weights = source.store(_vector(source, source.n))
    # With one place in each group, the groups are the clients of a facility location.
    service = formulas.facility_location(weights[:, None] * np.eye(5)[groups])
    return ts.PartitionMatroid(groups, 1).weighted_rank(argument), formulas.subtracted(service)


BUILT_IN = (
    *(modular, facility_location, facility_location, coverage, coverage, graph_cut, graph_cut),
    *(feature_based, feature_based, saturated_coverage, log_determinant, log_determinant, weighted_rank),
)
