import tempfile

import pytest


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def deck(tmp_path):
    (folder := tmp_path / "a deck; $HOME").mkdir()
    (folder / "in.txt").write_text("{{ a }} {{ b }} 0 0 0")
    return folder
