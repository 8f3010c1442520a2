import torch

from torchsubmod._core.matrices import SparseMatrix
from torchsubmod.constraints.implications import cliques_among


def test_a_long_clique_stays_a_row_while_the_pairs_beside_it_are_implications():
    # The first row has 2,000 entries, and would imply four million things.
    rows = torch.tensor([0] * 2000 + [1, 1, 2, 2])
    columns = torch.cat([torch.arange(2000), torch.arange(4)])
    matrix = SparseMatrix(rows, columns, torch.ones(2004, dtype=torch.float64), 3, 2000)
    assert cliques_among(matrix, torch.ones(3, dtype=torch.float64)).tolist() == [False, True, True]
