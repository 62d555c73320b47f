import pytest


@pytest.fixture(autouse=True)
def unrendered_figures(request, monkeypatch):
    """To render a figure takes longer than most fits. A test that looks at one asks for `rendered`."""
    if "cli" in request.fixturenames and "rendered" not in request.fixturenames:
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def rendered():
    pass
