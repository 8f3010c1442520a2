import pytest
from folders import Folder


@pytest.fixture
def folder(tmp_path, capsys):
    return Folder(tmp_path, capsys)


@pytest.fixture
def no_pixels(monkeypatch):
    """For tests of how input is read. Plots are still put together, but rendering them would take most of a run."""
    monkeypatch.setattr("torchsubmod.cli.jobs.png_bytes", lambda figure: b"")
