import errno
import subprocess
import sys
from pathlib import Path

import pytest
from checks import assert_same

import gerbil
from gerbil.cli import main


@pytest.fixture(autouse=True)
def folder(people, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people.to_csv("people.csv", index=False)
    return tmp_path


def test_fit_prints_what_python_does(capsys):
    assert main(["fit", "people.csv", "smoker ~ x", "--model=logit", "-m3", "--seed=1"]) == 0
    expected = gerbil.impute(gerbil.read_table("people.csv"), m=3, rng=1).fit("smoker ~ x", "logit")
    assert capsys.readouterr().out == f"{expected}\n"


def test_written_spec_changes_nothing_until_it_is_edited(folder):
    assert main(["spec", "people.csv", "-o", "spec.toml"]) == 0
    common = ["impute", "people.csv", "-m2", "--seed=1", "-o"]
    assert (
        main([*common, "plain.gerbil"]) == main([*common, "same.gerbil", "--spec=spec.toml"]) == 0
    )
    assert_same(gerbil.load("plain.gerbil"), gerbil.load("same.gerbil"))
    text = (folder / "spec.toml").read_text().replace("[bounds]", "[bounds]\nvisits = [0, 500]")
    ordinal = 'education = { type = "ordinal", levels = ["low", "middle", "high"] }'
    (folder / "spec.toml").write_text(text.replace('education = "categorical"', ordinal))
    assert main([*common, "edited.gerbil", "--spec=spec.toml"]) == 0
    plan = gerbil.load("edited.gerbil").plan
    assert plan.loc["education", "type"] == "ordinal"
    assert "within (0, 500)" in plan.loc["visits", "reason"]


def test_report_of_a_saved_run(imputed, folder):
    imputed.save("run.gerbil")
    assert main(["report", "run.gerbil", "-o", "page.html"]) == 0
    assert "5 imputations" in (folder / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["impute", "people.csv", "-o", "./people.csv"], "overwrite the input"),
        (["impute", "people.csv", "-o", "out.docx"], "Cannot export"),
        (["fit", "nobody.csv", "y ~ x"], "no such file"),
        (["fit", "people.csv", "y ~ regoin"], "Did you mean 'region'"),
        (["spec", "people.csv", "--spec", "people.csv"], "not a valid spec"),
        (["describe", "people.csv", "regoin"], "Did you mean 'region'"),
        (["describe", "people.csv", "y", "-o", "out.docx"], "Cannot write a table"),
        (["describe", "people.csv", "y", "--replicates=r?"], "No column matches"),
        (["fit", "people.csv", "y ~ x", "--rho=0.5"], "without replicates"),
    ],
)
def test_error_is_one_line(arguments, message, capsys, folder):
    before = (folder / "people.csv").read_bytes()
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n"), message in printed.err) == ("", 1, True)
    assert (folder / "people.csv").read_bytes() == before


@pytest.mark.parametrize("command", ["impute", "fit", "describe"])
def test_bad_usage_exits_with_2(command):
    with pytest.raises(SystemExit, match="2"):
        main([command, "people.csv"])


def test_describe_prints_and_writes_what_python_does(imputed, folder, capsys):
    imputed.save("run.gerbil")
    command = ["describe", "run.gerbil", "y", "visits", "region", "--by=smoker", "--medians=visits"]
    expected = imputed.describe(["y", "visits", "region"], "smoker", medians="visits")
    assert main(command) == main([*command, "-o", "table.tex"]) == 0
    assert capsys.readouterr().out == f"{expected}\n"
    assert (folder / "table.tex").read_text() == f"{expected.as_latex()}\n"


def test_design_flags_give_the_design(people, rng, capsys):
    names = ["half a", "half b", "half c"]
    table = people[["x", "y"]].assign(
        **dict(zip(names, rng.choice([0.5, 1.5], (3, 400)), strict=True))
    )
    table.to_csv("survey.csv", index=False)
    table, common = (
        gerbil.read_table("survey.csv"),
        ["fit", "survey.csv", "-m2", "--seed=1", "y ~ x"],
    )
    assert main([*common, "--replicates=half *", "--replication=fay", "--rho=0.5", "--mse"]) == 0
    design = gerbil.SurveyDesign(replicates=names, replication="fay", rho=0.5, mse=True)
    imputed = gerbil.impute(table, gerbil.Spec(ignore=names), 2, rng=1)
    assert capsys.readouterr().out == f"{imputed.fit('y ~ x', design=design)}\n"
    assert main([*common, "--fpc=0.5"]) == 0
    expected = gerbil.impute(table, m=2, rng=1).fit("y ~ x", design=gerbil.SurveyDesign(fpc=0.5))
    assert capsys.readouterr().out == f"{expected}\n"


def test_fit_without_a_formula_takes_the_declared_one(imputed, folder, monkeypatch, capsys):
    imputed.save("run.gerbil")
    (folder / "spec.toml").write_text("")
    assert main(["fit", "people.csv", "--spec=spec.toml"]) == main(["fit", "run.gerbil"]) == 1
    assert "declares no analysis" in capsys.readouterr().err
    monkeypatch.setattr(
        gerbil.Imputations, "_declared", lambda _: [gerbil.Analysis("smoker ~ x", "logit")]
    )
    assert main(["fit", "run.gerbil"]) == 0
    assert capsys.readouterr().out == f"{imputed.fit('smoker ~ x', 'logit')}\n"


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gerbil", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "impute a table" in done.stdout
    assert "gerbil.cli" in done.stderr
    assert "numpy" not in done.stderr


def test_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert main(["impute", "people.csv", "-m1", "-o", "out.xlsx"]) == 1
    assert "'io' extra" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.dta", "out.sav", "out.xlsx"])
def test_export_is_never_taken_for_raw_data(people, name, capsys):
    imputed = gerbil.impute(people[["x", "y"]][:40], m=3, rng=1)
    imputed.export(name)
    assert main(["fit", name, "y ~ x"]) == 0
    assert capsys.readouterr().out == f"{imputed.fit('y ~ x')}\n"
    assert main(["fit", name, "y ~ x", "-m5", "--seed=0", "--sheet=Imputation 1"]) == 1
    assert "imputed already. Leave out -m, --seed, --sheet" in capsys.readouterr().err
    assert main(["spec", name]) == 1
    assert "holds imputations" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["impute", "report"])
def test_folder_that_cannot_be_written_is_refused_first(command, monkeypatch, capsys):
    def denied(path, *_, **__):
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    monkeypatch.setattr(Path, "touch", denied)
    monkeypatch.setattr("gerbil.cli.commands.impute_table", None)
    assert main([command, "people.csv", "-o", "out.dta"]) == 1
    assert capsys.readouterr().err == (
        "gerbil: error: Cannot write 'out.dta': Permission denied. Choose another name or folder.\n"
    )
