"""What a solver may ask of an objective beyond its values. These interfaces are not exported, and may still change.

| Method of `SetFunction` | Gives         | For                                                        |
|-------------------------|---------------|------------------------------------------------------------|
| `for_kernels`           | `Compiled`    | Greedy, `select` and the search, in compiled loops         |
| `for_growing`           | `Growth`      | Greedy, which grows one set                                |
| `for_selecting`         | `BatchGrowth` | `select` in torch, which grows a set for each problem      |
| `for_changing`          | `Changes`     | The search and the pruning, which try changes to many sets |
| `for_bounding`          | `Bounding`    | The bounds and the claims                                  |
| `for_costing`           | `Workload`    | Sharing out the effort                                     |
| `for_sketching`         | `Sketching`   | Solving where f is too large to ask about every element    |

But for `Compiled`, each class is also the generic version, which needs nothing but f's values. A family overrides what
it does better.
"""
