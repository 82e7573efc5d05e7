"""The README's main job reaches SciPy's optimum."""

import runpy
import sys
from pathlib import Path

import pytest


@pytest.mark.usefixtures("float32")
def test_quickstart(tmp_path, monkeypatch, capsys):
    script = str(Path(__file__).parent.parent / "examples" / "quickstart.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(script, run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("%")]
    *ours, best = (float(row[-2]) for row in rows)
    assert len(ours) == 2 and all(best - 1e-5 <= value < 1.05 * best for value in ours)
    assert all(float(row[-1].rstrip("%")) > 94 for row in rows)
    assert (tmp_path / "quickstart.png").read_bytes().startswith(b"\x89PNG")
