import pytest
from folders import Folder


@pytest.fixture
def folder(tmp_path, capsys):
    return Folder(tmp_path, capsys)
