"""Ground truth by enumeration, in NumPy. Set number s holds element i if bit i of s is set."""

import math

import numpy as np
import torch
from scipy.optimize import linprog

#: Each statistical test fails a correct implementation with at most about this probability.
FALSE_ALARM = 1e-6
#: A normal estimate strays this many standard errors with probability 2e-9, which allows 500 checks in a test.
SIGMAS = 6


def all_sets(n):
    return (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1


def tabulate(function, n):
    """`function` takes a list of indices."""
    return np.array([function(np.flatnonzero(mask).tolist()) for mask in all_sets(n)])


def numbers_of(masks):
    masks = host(masks)
    return masks @ (1 << np.arange(masks.shape[-1]))


def gains_of(table):
    sets, bits = np.arange(len(table))[:, None], 1 << np.arange(len(table).bit_length() - 1)
    return table[sets | bits] - table[sets & ~bits]


def chances(x):
    """Pr[R(x) = S] for every S."""
    x = host(x).astype(float)
    return np.where(all_sets(len(x)), x, 1 - x).prod(1)


def lp_optimum(w, A, b, upper):
    return -linprog(-w, A, b, bounds=np.c_[0 * upper, upper]).fun if len(w) else 0.0


def hoeffding(samples, checks):
    """No mean of `samples` values in [0, 1], among `checks` of them, strays further but for a false alarm."""
    return math.sqrt(math.log(2 * checks / FALSE_ALARM) / (2 * samples))


def host(tensor):
    return tensor.detach().cpu().numpy() if isinstance(tensor, torch.Tensor) else np.asarray(tensor)


def assert_close(actual, expected, tolerance=None):
    """Equal up to the rounding of `actual`'s dtype, relative to the largest entry."""
    actual, expected = host(actual), host(expected)
    tolerance = tolerance or (2e-5 if actual.dtype == np.float32 else 1e-10)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max(initial=0)))
