"""`python -m torchsubmod`, which is also what `torchrun -m torchsubmod` starts."""

from torchsubmod.cli.main import main

raise SystemExit(main())
