import pytest

from dmft._theories import registry
from dmft._theories.general.theory import GeneralTheory


@pytest.fixture
def use_general_theory(monkeypatch):
    """A function after which the general theory solves every model."""
    return lambda: monkeypatch.setattr(registry, "_registered", [GeneralTheory])
