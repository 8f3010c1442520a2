"""What a newcomer waits for: the import, and the README's first example with an empty and with a full kernel cache."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from measuring import machine, seconds

from torchsubmod._kernels.disk import VARIABLE
from torchsubmod.cli.reports import markdown_header, markdown_row

ROOT = Path(__file__).parents[1]


def run(code: str, checkout: Path, cache: str | None) -> None:
    """In a new process, which imports the package from its working folder. Without a cache it gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {VARIABLE: cache or empty}
        subprocess.run([sys.executable, "-c", code], cwd=checkout, env=environment, check=True, capture_output=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", type=Path, nargs="*", help="further checkouts to time, such as the last release")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    checkouts = [ROOT, *arguments.others]
    for checkout in checkouts:
        if not (checkout / "torchsubmod").is_dir():
            parser.error(f"{checkout} holds no torchsubmod")
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    print(machine(torch.device("cpu")))
    print(markdown_header("Job", "This checkout", *map(str, arguments.others)))
    with tempfile.TemporaryDirectory() as kept:
        jobs = {
            "`import torchsubmod`": ("import torchsubmod", kept),
            "The same, and every solver": ("from torchsubmod import *", kept),
            "The example, with an empty cache": (example, None),
            "The example, with a full cache": (example, kept),
        }
        for name, (code, cache) in jobs.items():
            times = seconds(*(partial(run, code, own, cache) for own in checkouts), repeats=arguments.repeats)
            print(markdown_row(name, *(f"{time:.2f} s" for time in times)), flush=True)


if __name__ == "__main__":
    main()
