"""Pick representatives of scikit-learn's digits, under a cap for each class and a budget of ink."""

import time

import torch
from sklearn.datasets import load_digits

import torchsubmod as ts

PER_CLASS = 10
INK_BUDGET = 25_000
GRADIENT_SAMPLES = 128


def main() -> None:
    started = time.perf_counter()
    device = "cuda" if torch.cuda.is_available() else "cpu"
    images, labels = load_digits(return_X_y=True)
    ink = images.sum(1)
    print(f"Choosing among {len(images):,} digits on {device}.")
    print(f"At most {PER_CLASS} of each class, and {INK_BUDGET:,} units of ink in all.\n", flush=True)

    f = ts.FacilityLocation.from_features(images).to(device, torch.float32)
    c = ts.PartitionMatroid(labels, PER_CLASS) & ts.Knapsack(ink, INK_BUDGET)
    best = ts.relax_and_round(f, c, gradient_samples=GRADIENT_SAMPLES, progress=True)
    relaxation, rounding, chosen = best.relaxation, best.rounding, best.indices.tolist()
    assert relaxation
    assert rounding

    print(f"\n{best}")
    print(f"  by class     {torch.tensor(labels[chosen]).bincount(minlength=10).tolist()}")
    print(f"  ink          {ink[chosen].sum():,.0f}")
    print(f"\nRelaxation: {relaxation.algorithm} to b = {relaxation.b:.3f}, F(x) = {relaxation.value:,.0f}")
    print(f"Rounding: best of {rounding.samples:,} samples, whose mean is {rounding.mean:,.0f}")
    print_balance(c.scheme(relaxation.x, relaxation.b), torch.tensor(labels, device=device))
    print(f"\nDone in {time.perf_counter() - started:.0f} s.")


def print_balance(scheme: ts.Scheme, labels: torch.Tensor) -> None:
    measured = ts.measure_balance(scheme, samples=100_000)
    print("\nBalance, Pr[kept | sampled], of the worst-served image in each class:")
    print("  class  proven  measured  99.9% interval")
    for label in labels[scheme.x > 0].unique().tolist():
        worst = int(measured.estimate.where((labels == label) & (scheme.x > 0), 2).argmin())
        interval = f"[{measured.lower[worst]:.3f}, {measured.upper[worst]:.3f}]"
        print(f"  {label:5}  {scheme.balance[worst]:6.3f}  {measured.estimate[worst]:8.3f}  {interval}")


if __name__ == "__main__":
    main()
