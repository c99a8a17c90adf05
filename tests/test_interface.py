"""The public surface is what docs/interface.txt lists."""

import pytest

import cycleda
from cycleda.analysis.letkf import arrays
from cycleda.cli.app import app
from cycleda.observations.settings import Thinning
from tests.support import surface


@pytest.fixture(scope="module")
def present():
    return surface.current_surface()


def test_nothing_public_is_gone_or_changed(present):
    gone = sorted(surface.recorded_surface() - present)
    assert not gone, "\n".join(
        [
            "Users rely on these, so put them back:",
            *gone,
            "If every old use still works, as after a new optional argument, edit its line in interface.txt.",
        ]
    )


def test_whatever_is_new_is_recorded(present):
    new = sorted(present - surface.recorded_surface())
    assert not new, "\n".join(
        [f"These would be public for good. If they should be, run `{surface.RECORD_COMMAND}`:", *new]
    )


def test_a_removal_or_another_signature_is_noticed(present, monkeypatch):
    monkeypatch.setattr(arrays, "letkf", lambda ensemble: None)
    monkeypatch.setattr(cycleda, "__all__", [name for name in cycleda.__all__ if name != "open_fields"])
    monkeypatch.setattr(
        app, "registered_commands", [c for c in app.registered_commands if c.callback.__name__ != "report"]
    )
    monkeypatch.delitem(Thinning.model_fields, "superobs")
    assert {line.partition("(")[0] for line in present - surface.current_surface()} == {
        "python cycleda.letkf",
        "python cycleda.open_fields",
        "command report",
        "command report argument 1",
        "setting experiment observations.thinning.superobs",
    }
