"""`python -m torchsubmod`, which is also what `torchrun -m torchsubmod` starts."""

from torchsubmod.experiments.cli import main

raise SystemExit(main())
