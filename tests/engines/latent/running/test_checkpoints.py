"""A run that is killed, and one that is split among threads, draw what any other does."""

import contextlib
import itertools
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from analyses import DESIGNS, tables
from checks import assert_same
from designs import delete_six, six_variables

import gerbil
from gerbil import GerbilError, Spec
from gerbil.engines.latent.dense import shards
from gerbil.engines.latent.running import rounds
from gerbil.engines.mending import parts
from gerbil.io import checkpoint

SHORT = gerbil.Gibbs(burn_in=25, spacing=7, chains=2)
pytestmark = pytest.mark.filterwarnings("ignore::gerbil.ConvergenceWarning")


def six(n=600):
    rng = np.random.default_rng(0)
    return delete_six(six_variables(rng, n), "MAR", rng)


def skewed(n=1500):
    data = six(n)
    return data.assign(X3=np.exp(data["X3"]).round(1) + data["X2"] ** 2)


def declared(name):
    return tables(name, 0, 400)[1], Spec(analysis=DESIGNS[name].analysis), {}


def patchy():
    rng = np.random.default_rng(0)
    cells = rng.standard_normal((400, 1)) + rng.standard_normal((400, 12))
    return pd.DataFrame(np.c_[cells[:, :9], cells[:, 9:].round()]).mask(rng.random((400, 12)) < 0.6)


RUNS = {
    "automatic": (six(), None, {"method": "gibbs"}),
    "mended": (skewed(), None, {}),
    "collapsed": (patchy(), None, {}),
    "printed": (six(), None, {"method": gerbil.Gibbs(as_printed=True, burn_in=25)}),
    "hot deck": (six(), None, {"method": "hotdeck"}),
    "apart": (six().assign(g=np.arange(600) % 2), None, {"by": "g"}),
    "cox": declared("cox"),
    "poisson": declared("poisson"),
    "random slope": declared("random slope"),
}


class Killed(BaseException):
    pass


@pytest.fixture
def killing(monkeypatch):
    """Makes every run keep its chains as often as it can, and die after a few writes."""
    keep, writes = checkpoint.Folder.keep, itertools.count(1)

    def keep_and_die(self, name, value):
        keep(self, name, value)
        if next(writes) % 3 == 0:
            raise Killed

    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_WORK_A_WRITE", 0)
    monkeypatch.setattr(checkpoint.Folder, "keep", keep_and_die)


def survivor(impute):
    """The result, and the number of deaths. Each life must get further than the last."""
    for deaths in range(60):
        with contextlib.suppress(Killed):
            return impute(), deaths
    pytest.fail("the run makes no progress")


@pytest.mark.parametrize("name", RUNS)
def test_run_that_is_killed_again_and_again_gives_the_same_imputations(name, killing, tmp_path):
    data, spec, options = RUNS[name]
    options = {"m": 4, "method": SHORT, "rng": 1} | options
    resumed, deaths = survivor(lambda: gerbil.impute(data, spec, checkpoint=tmp_path, **options))
    unbroken = gerbil.impute(data, spec, **options)
    assert_same(resumed, unbroken)
    assert deaths and resumed.convergence().equals(unbroken.convergence())


@pytest.fixture
def cut_up(monkeypatch):
    monkeypatch.setattr(shards, "_CELLS", 2000)
    monkeypatch.setattr(parts, "PART_ROWS", 2000)
    monkeypatch.setattr(parts, "_FEWEST_DONORS", 500)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.usefixtures("no_mixing_check")
def test_shards_and_parts_give_one_result_on_any_threads(clustered, cut_up, killing, tmp_path):
    data, method = skewed(6000), gerbil.Gibbs(burn_in=25, spacing=5, chains=1)
    spec = Spec(clusters="g") if clustered else None
    data = data.assign(g=np.arange(6000) // 10) if clustered else data
    one, three = (gerbil.impute(data, spec, 2, method=method, rng=1, n_jobs=k) for k in (1, 3))
    assert_same(one, three)
    resumed, _ = survivor(
        lambda: gerbil.impute(data, spec, 2, method=method, rng=1, checkpoint=tmp_path)
    )
    assert_same(one, resumed)
    assert clustered or any(tmp_path.glob("mend_part-*"))


def test_shards_and_parts_agree_with_a_whole_table(request):
    data, formula = skewed(6000), "X5 ~ X2 + X3 + X4"
    whole = gerbil.impute(data, m=16, rng=1)
    request.getfixturevalue("cut_up")
    cut = gerbil.impute(data, m=16, rng=1)
    for ask in (lambda own: own.fit(formula), lambda own: own.mean(list(data))):
        ours, theirs = ask(cut), ask(whole)
        noise = theirs.bse * np.sqrt(2 * theirs.fmi.clip(0.2) / 16)
        assert ((ours.params - theirs.params).abs() < 4 * noise).all()
    assert not cut[0].equals(whole[0])


def test_finished_run_is_recalled_whole_even_with_no_seed(tmp_path, monkeypatch):
    first = gerbil.impute(six(), m=2, method=SHORT, checkpoint=tmp_path / "run")
    monkeypatch.setattr(rounds, "advance", None)
    assert_same(first, gerbil.impute(six(), m=2, method=SHORT, checkpoint=tmp_path / "run"))


def test_checkpoint_of_another_run_is_refused_and_left_alone(tmp_path):
    data, options = six(), {"m": 2, "method": SHORT, "rng": 1, "checkpoint": tmp_path}
    gerbil.impute(data, **options)
    files, other = {file: file.read_bytes() for file in tmp_path.iterdir()}, data.copy()
    other.loc[599, "X2"] += 1e-9
    for table, change in [(other, {}), (data, {"rng": 2}), (data, {"spec": {"X5": "continuous"}})]:
        with pytest.raises(GerbilError, match="other data, arguments"):
            gerbil.impute(table, **options | change)
    assert files == {file: file.read_bytes() for file in tmp_path.iterdir()}
    next(tmp_path.glob("chains*")).write_bytes(b"PK")
    with pytest.raises(GerbilError, match="cannot be read"):
        gerbil.impute(data, **options)
    (tmp_path / "run.checkpoint").unlink()
    with pytest.raises(GerbilError, match="holds other files"):
        gerbil.impute(data, **options)


def test_command_that_is_killed_resumes(tmp_path):
    six(2000).to_csv(table := tmp_path / "six.csv", index=False)
    command = [sys.executable, "-m", "gerbil", "impute", table, "--seed", "1", "-q", "--jobs", "1"]
    command += ["--checkpoint", tmp_path / "kept", "-o", tmp_path / "out.gerbil"]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not any(tmp_path.glob("kept/chains*")):
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "out.gerbil").exists()
    subprocess.run(command, check=True)
    unbroken = gerbil.impute(gerbil.read_table(table), rng=1)
    assert_same(gerbil.load(tmp_path / "out.gerbil"), unbroken)
