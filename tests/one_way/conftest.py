import pytest


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    """Where listeners note what they have taken."""
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state" / "inc-proto"
