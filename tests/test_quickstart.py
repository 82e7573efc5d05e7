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
    example = runpy.run_path(script, run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("%")]
    assert [row[0] for row in rows] == ["unixgrad", "auto", "SciPy"]
    unixgrad, auto, best = (float(row[-2]) for row in rows)
    # UniXGrad's error decays as 1 / sqrt(steps): 2% at 100,000 steps is 2.8% at the example's half.
    assert best - 1e-5 <= unixgrad < 1.028 * best
    assert best - 1e-5 <= auto < 1.002 * best
    train = example["load"]()[0]
    limit = example["statistical_limit"](example["reference"](*train).x, train, 5 * 50_000)
    assert 0.5 * limit - 1e-5 < auto - best < 3 * limit + 1e-5
    assert all(float(row[-1].rstrip("%")) > 94 for row in rows)
    assert (tmp_path / "quickstart.png").read_bytes().startswith(b"\x89PNG")
