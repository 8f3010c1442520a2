import pytest
import torch

from torchsubmod._core import chunks


def pytest_addoption(parser):
    parser.addoption("--device", help="run only the device tests, on this device")


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        available = ["cpu"]
        available += ["cuda"] * torch.cuda.is_available()
        available += ["sim"] * metafunc.config.pluginmanager.has_plugin("simdevice")
        only = metafunc.config.getoption("--device")
        if only and only not in available:
            raise pytest.UsageError(f"--device {only} is not available; there is {', '.join(available)}")
        metafunc.parametrize("device", [only] if only else available, indirect=True)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device"):
        config.hook.pytest_deselected(items=[item for item in items if "device" not in item.fixturenames])
        items[:] = [item for item in items if "device" in item.fixturenames]


@pytest.fixture
def device(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def short_pipeline(monkeypatch):
    """Its own tests cover the pipeline, and it would take most of the time."""
    monkeypatch.setattr("torchsubmod.relaxation.algorithms._GREEDY_STEPS", 3)
    monkeypatch.setattr("torchsubmod.relaxation.algorithms._LOCAL_STEPS", 3)


@pytest.fixture
def chunk_budget(monkeypatch):
    """Sets the entries in a chunk, so that small inputs take the paths of large ones."""

    def shrink(entries):
        monkeypatch.setattr(chunks, "CPU_BUDGET", entries)
        monkeypatch.setattr(chunks, "ACCELERATOR_BUDGET", entries)

    return shrink
