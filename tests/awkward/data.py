"""Awkward numbers, and the forms in which users hand them over."""

import numpy as np
import torch
from scipy.sparse import csr_array

#: The element that is made huge. Constraints often forbid it, and `given` often takes it.
HUGE = 0
_LARGEST = {"float16": 6e4, "float32": 3e38, "float64": 1e100, "int64": 1e15}
_TWISTS = ("plain", "offset", "element offsets", "client offsets", "outlier", "huge element", "huge diagonal")


class Source:
    """Draws one problem's data, and notes what it drew.

    With `shared`, floats are handed over as tensors that can be written to. With `stale` as well, the draws are the
    same, but those tensors hold other numbers.
    """

    def __init__(self, seed, n, shared=False, stale=False):
        self.rng, self.n, self._is_shared, self._is_stale = np.random.default_rng(seed), n, shared, stale
        self.notes, self.tensors, self.may_be_refused = [], [], False
        self._dtype = self.pick("float32", "float32", "float64", "float64", "float64", "float16", "int64")
        self.scale = self.pick(1, 1, 1, 1, 1, self.power(-30, 30), self.power(-30, 30), self.pick(1e-42, 1e-37, 3e37))
        self.note(f"scale={self.scale:.0e}")

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def power(self, low, high):
        return 10.0 ** int(self.rng.integers(low, high + 1))

    def note(self, text):
        self.notes.append(str(text))

    def noted(self, *options):
        self.note(choice := self.pick(*options))
        return choice

    def plain(self, rows, columns):
        """Entries in [0, 1], often with zeros, ties or repeated rows."""
        matrix = self.rng.random((rows, columns))
        matrix = self.pick(matrix, matrix**4, np.floor(5 * matrix) / 4)
        matrix = matrix * (self.rng.random(matrix.shape) < self.pick(1, 1, 0.5, 0.25))
        return matrix[self.rng.integers(rows // 2 + 1, size=rows)] if self.chance(0.2) else matrix

    def twisted(self, rows, columns, twists=_TWISTS):
        """Entries ≥ 0, of which the part that decides may be dwarfed by the rest."""
        matrix, twist, big = self.plain(rows, columns), self.pick(*twists), self.power(3, 12)
        self.note(twist if twist == "plain" else f"{twist} {big:.0e}")
        match twist:
            case "offset":
                matrix += big
            case "element offsets":
                matrix += big * self.rng.integers(0, 3, (rows, 1))
            case "client offsets":
                matrix += big * self.rng.random(columns)
            case "outlier":
                matrix[self.rng.integers(rows), self.rng.integers(columns)] = big
                matrix = matrix.max() - matrix
            case "huge element":
                matrix[HUGE] = big * self.pick(1, self.rng.random(columns))
            case "huge diagonal":
                matrix += big * np.eye(rows, columns)
        return matrix * self.scale

    def rounded(self, data, dtypes=tuple(_LARGEST)):
        """`data` in the problem's precision or now and then in another, rescaled if that can't hold it."""
        dtype = self._dtype if self._dtype in dtypes and self.chance(0.75) else self.pick(*dtypes)
        largest = abs(data).max(initial=0)
        if largest > _LARGEST[dtype]:
            data = data / largest * _LARGEST[dtype]
        elif dtype in ("int64", "float16") and 0 < largest < 1e-3 + (dtype == "int64") * 20:
            data = data / largest * (20 if dtype == "int64" else 1)
        return (data.round() if dtype == "int64" else data).astype(dtype)

    def hand_over(self, array, may_be_sparse=True, is_kernel=False):
        """The argument for the product, and the stored numbers as float64."""
        is_shared = self._is_shared and array.dtype in (np.float32, np.float64)
        forms = ["numpy", "torch"] + ["scipy", "coo"] * (may_be_sparse and array.ndim == 2 and array.itemsize > 2)
        form = self.pick("parameter", "tensor") if is_shared else self.pick(*forms)
        self.note(f"{array.dtype}/{form}")
        held, is_whole = array.copy(), self.chance(0.5) and not is_kernel
        if is_shared and self._is_stale:
            # Whole numbers and one sign invite shortcuts that the new data doesn't allow.
            held = np.ceil(abs(np.flip(held))) if is_whole else np.flip(held) / 2
        argument = tensor = torch.from_numpy(np.ascontiguousarray(held))
        match form:
            case "numpy":
                argument = held
            case "scipy":
                argument = csr_array(held)
            case "coo":
                argument = tensor.to_sparse()
            case "parameter":
                argument = torch.nn.Parameter(tensor, requires_grad=False)
        self.tensors += [argument] * is_shared
        return argument, array.astype(float)

    def store(self, data, dtypes=tuple(_LARGEST)):
        return self.hand_over(self.rounded(data, dtypes))
