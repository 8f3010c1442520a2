import gc
import signal

import pytest
import torch
from cuts import for_quick, for_simulation, grouped

from torchsubmod._core import chunks
from torchsubmod.solvers import stages


def pytest_addoption(parser):
    parser.addoption("--device", help="run only the device tests, on this device")
    parser.addoption("--quick", action="store_true", help="run a cut of every test that is not marked slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: --quick leaves it out")
    config.addinivalue_line("markers", "on_sim(one_for_each=names | first=count): its cases on the simulated device")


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
    kept, files = set(), set()
    for cases in grouped(items, lambda item: (item.path, item.originalname)):
        path, cases = cases[0].path, for_simulation(cases)
        if not config.getoption("--device") or "device" in cases[0].fixturenames:
            kept.update(for_quick(cases, path not in files) if config.getoption("--quick") else cases)
        files.add(path)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_collection_finish():
    # Each full collection would otherwise walk all of torch, and every test's record.
    gc.freeze()


@pytest.fixture
def device(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def hears_ctrl_c():
    """A run that a shell started in the background ignores it."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture
def short_pipeline(monkeypatch):
    """Its own tests cover the pipeline, and it would take most of the time."""
    monkeypatch.setattr("torchsubmod.relaxation.algorithms._GREEDY_STEPS", 3)
    monkeypatch.setattr("torchsubmod.relaxation.algorithms._LOCAL_STEPS", 3)
    monkeypatch.setattr(stages, "SAMPLED_STEPS", (3, 3))


@pytest.fixture
def chunk_budget(monkeypatch):
    """Sets the entries in a chunk, so that small inputs take the paths of large ones."""

    def shrink(entries):
        monkeypatch.setattr(chunks, "CPU_BUDGET", entries)
        monkeypatch.setattr(chunks, "ACCELERATOR_BUDGET", entries)

    return shrink
