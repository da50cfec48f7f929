import numpy as np
import pandas as pd
import pytest
from checks import ENGINES, with_holes
from designs import questionnaire

import gerbil
from gerbil import Spec


@pytest.mark.parametrize("method", ENGINES)
def test_three_levels_of_gates(rng, method):
    full, data, rules = questionnaire(rng, 5000)
    frames = list(gerbil.impute(data, Spec(asked_if=rules), 10, method=method, rng=1))
    for child, condition in rules.items():
        for frame in frames:
            assert frame[child].notna().equals(frame.eval(condition))

        def figures(frame, child=child):
            rows = frame[frame[child].notna()]
            return rows[child].mean(), np.polyfit(rows["x"], rows[child], 1)[0], len(rows) / 5000

        # Against the complete sample, an estimate errs as its imputations differ.
        found = np.array([figures(frame) for frame in frames])
        error = found.std(axis=0, ddof=1) * np.sqrt(1.1)
        assert (np.abs(found.mean(axis=0) - figures(full)) < 4.5 * error).all(), child


@pytest.mark.parametrize("method", ENGINES)
def test_numeric_and_compound_gates(rng, method):
    age, sex = rng.integers(10, 70, 800), rng.choice(["f", "m"], 800)
    births = np.where((age >= 16) & (sex == "f"), rng.poisson(1.5, 800), np.nan)
    data = with_holes({"age": age, "sex": sex, "births": births}, rng, 0.15)
    condition = "age >= 16 and sex == 'f'"
    for frame in gerbil.impute(data, Spec(asked_if={"births": condition}), 3, method=method, rng=1):
        assert frame["births"].notna().equals(frame.eval(condition))


def test_mask_of_ineligible_cells(people):
    mask = people["y"].isna() & (people["x"] > 0)
    frame = gerbil.impute(people, Spec(ineligible={"y": mask}), 1, rng=1)[0]
    assert frame["y"].isna().tolist() == mask.tolist()


def test_skipped_codes_become_blank_in_a_whole_number_column(rng):
    asked = rng.random(200) < 0.5
    hours = np.where(asked & (np.arange(200) > 20), rng.integers(10, 60, 200), -9)
    spec = Spec(asked_if={"hours": "asked"}, missing_codes={"hours": [-9]})
    frame = gerbil.impute(pd.DataFrame({"asked": asked, "hours": hours}), spec, 1, rng=1)[0]
    assert (frame["hours"].dtype, frame["hours"].notna().tolist()) == ("Int64", asked.tolist())


def test_cycle_is_refused(people):
    spec = Spec(asked_if={"y": "visits > 0", "visits": "y > 0"})
    with pytest.raises(gerbil.GerbilError, match=r"cycle: .*'y'.*Remove"):
        gerbil.impute(people, spec)


def test_misspelt_label_is_refused(people):
    with pytest.raises(gerbil.GerbilError, match=r"no level 'Yes'\. Did you mean 'yes'"):
        gerbil.impute(people, Spec(asked_if={"y": "smoker == 'Yes'"}))


def test_answers_that_contradict_a_gate_are_kept_and_reported(people):
    stray = (people["smoker"] == "no") & people["y"].notna()
    with pytest.warns(
        gerbil.GerbilWarning, match=f"'y': {stray.sum()} observed answers contradict"
    ):
        frame = gerbil.impute(people, Spec(asked_if={"y": "smoker == 'yes'"}), 1, rng=1)[0]
    pd.testing.assert_series_equal(frame["y"][stray], people["y"][stray])
