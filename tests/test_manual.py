"""The examples in the manual and in the docstrings run, and the reference is whole."""

import contextlib
import doctest
import re
import shlex
from pathlib import Path

import pytest
from matplotlib import pyplot

import gerbil
from gerbil.cli import main
from gerbil.engines.latent import interface, posterior
from gerbil.io.spec_file import read_spec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run_with_only_the_warnings_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    shown = {text for block in blocks(page, "text") for text in block.strip().split("\n\n")}
    with pytest.warns(gerbil.GerbilWarning) if shown else contextlib.nullcontext([]) as caught:
        exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    assert {str(w.message) for w in caught if w.category is gerbil.GerbilWarning} == shown
    pyplot.close("all")
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("gerbil "):
            assert main(shlex.split(line)[1:]) == 0
    for block in blocks(page, "toml"):
        Path("example.toml").write_text(block)
        assert read_spec("example.toml").types
    assert "gerbil: warning" not in capsys.readouterr().err


def test_example_of_a_stage_works(people, monkeypatch):
    names = vars(interface).copy()
    exec(*blocks(ROOT / "docs" / "architecture.md", "py"), names)
    table, spec = people[["y", "x"]], gerbil.Spec(transforms={"y": "none"})
    before = gerbil.impute(table, spec, 2, rng=1)[0]["y"]
    monkeypatch.setattr(posterior, "_stages", lambda *_: [names["Offset"](0, 1.0)])
    moves = (gerbil.impute(table, spec, 2, rng=1)[0]["y"] - before)[table["y"].isna()]
    assert moves.tolist() == pytest.approx([table["y"].std(ddof=0)] * len(moves), rel=0.01)


@pytest.mark.parametrize("name", gerbil.__all__)
def test_public_name_is_documented(name):
    assert f"::: gerbil.{name}\n" in (ROOT / "docs" / "api.md").read_text("utf-8")
    assert getattr(gerbil, name).__doc__
    for example in doctest.DocTestFinder(recurse=False).find(getattr(gerbil, name)):
        assert not doctest.DocTestRunner().run(example).failed
