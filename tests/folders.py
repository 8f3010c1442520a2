"""Run the command on a few files, as a user would."""

import csv
import json
from pathlib import Path

from torchsubmod.cli.main import main

ONE = 'constraints = [{ kind = "cardinality", k = 1 }]'


class Folder:
    def __init__(self, path, capsys):
        self.path, self._capsys = path, capsys

    def write(self, **files):
        """In text, " / " ends a line."""
        for name, content in files.items():
            raw = content if isinstance(content, bytes) else (content.replace(" / ", "\n") + "\n").encode()
            (self.path / name).write_bytes(raw)

    def command(self, lines, *arguments, command="solve"):
        (self.path / "c.toml").write_text("\n".join(lines), "utf-8")
        code = main([command, str(self.path / "c.toml"), *map(str, arguments)])
        self.out, self.err = self._capsys.readouterr()
        return code

    def runs(self, *lines, command="solve"):
        assert self.command(lines, "--json", command=command) == 0, self.err
        return json.loads(self.out)["runs"]

    def run(self, *lines, command="solve"):
        (run,) = self.runs(*lines, command=command)
        return run

    def refusal(self, *lines, command="solve"):
        assert self.command(lines, command=command) == 2
        return self.err.splitlines()[-1]


def table(run, name):
    with Path(run["folder"], name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def notices(run):
    return " ".join(run["notices"])
