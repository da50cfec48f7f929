"""A program that was written against a release keeps working."""

import json
import runpy
from pathlib import Path

import pytest
from released import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())


def broken_calls(old, new):
    """What keeps a call that fitted the old parameters from meaning the same."""
    new = [p.partition("=")[0] if p.partition("=")[0] in old else p for p in new]  # a new default
    placed = [p for p in old if "POSITIONAL" in p]
    moved = [p for k, p in enumerate(placed) if new[k : k + 1] != [p]]
    lost = [p for p in old if p not in new]
    needed = [p for p in new if p not in old and "=" not in p and " VAR_" not in p]
    return [*moved, *lost, *needed]


def test_released_names_keep_their_signatures():
    now, old = surface.names(), {k: v for k, v in RELEASED.items() if not k.startswith("gerbil ")}
    assert [name for name in old if name not in now] == []
    assert {k: broken for k in old if (broken := broken_calls(old[k], now[k]))} == {}


def test_released_flags_keep_their_meanings():
    now, old = surface.flags(), {k: v for k, v in RELEASED.items() if k.startswith("gerbil ")}
    assert [flag for flag in old if not set(old[flag]) <= set(now.get(flag, ()))] == []
    added = [flag for flag in now if flag not in old and f"{flag.rpartition(' ')[0]} -h" in old]
    assert [flag for flag in added if "required=True" in now[flag][0]] == []


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda data, m=20, k=1, *, rng=None, new=None: 0, False),
        (lambda data, k=1, m=20, *, rng=None: 0, True),
        (lambda data, m=5, *, rng=None: 0, True),
        (lambda data, m=20, *, seed=None: 0, True),
        (lambda data, *, m=20, rng=None: 0, True),
        (lambda data, m=20, *, new, rng=None: 0, True),
    ],
)
def test_planted_break_is_caught(changed, breaks):
    old = surface.parameters(lambda data, m=20, *, rng=None: 0)
    assert bool(broken_calls(old, surface.parameters(changed))) == breaks


@pytest.mark.filterwarnings("ignore:.*a survival time")
@pytest.mark.filterwarnings("ignore:The imputation model did not know this fit's clusters")
@pytest.mark.parametrize(
    ("commit", "written"), [("5404fcb", "report.html"), ("91166a4", "run.gerbil")]
)
def test_program_of_a_release_runs(commit, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(HERE / f"program_{commit}.py"))
    assert (tmp_path / written).exists()
