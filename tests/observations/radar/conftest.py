import pytest


@pytest.fixture
def in_process(monkeypatch):
    """The worker without a process of its own, which saves importing xradar for each file."""
    from cycleda.observations.readers import radar
    from cycleda.observations.readers.radar import worker

    monkeypatch.setattr(radar, "run_isolated", lambda _, request: worker.serve(request))
