import numpy as np
import pytest

import dmft
from dmft._core import memory
from dmft._dynamics.formulas import couplings
from dmft._model.model import resolve
from dmft._states import scan
from dmft._symbolic import functions


@pytest.mark.parametrize(("count", "message"), [(10_000, "the limit is 10,000,000"), (2000, "coarser grid")])
def test_an_oversize_scan_is_refused_before_any_point_is_solved(monkeypatch, count, message):
    monkeypatch.setattr(memory, "free_memory", lambda: 10**8)
    monkeypatch.delattr(scan._Grid, "solve")
    with pytest.raises(dmft.InputError, match=message):
        dmft.scan(np.linspace(0, 1, count), np.linspace(0, 1, count), 0.5)


def test_generated_code_does_not_survive_an_edit_of_the_source(tmp_path, monkeypatch):
    package, written, source = tmp_path / "dmft", [], functions.source
    package.mkdir()
    monkeypatch.setenv("DMFT_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(functions, "_PACKAGE", package)
    monkeypatch.setattr(functions, "_digest", functions._digest.__wrapped__)
    monkeypatch.setattr(functions, "source", lambda *given: written.append(1) or source(*given))
    for text, count in (("a = 1", 1), ("a = 1", 1), ("a = 2", 2)):
        (package / "theory.py").write_text(text)
        functions._source.cache_clear()  # as in a new process
        functions.function.__wrapped__(couplings, resolve("neural"), "scalar")
        assert len(written) == count
