"""Fine and Gray's model, against R's cmprsk."""

import numpy as np
import pandas as pd
import pytest
from references import COMPLETE, DATA

from gerbil import GerbilError, SurveyDesign

CAUSES = COMPLETE.assign(cause="died * (1 + (freq == 3))")


def test_fit_with_tied_times_is_that_of_crr():
    fit, expected = (
        CAUSES.fit("time ~ g + x", "finegray", status="cause", event=2),
        pd.read_csv(DATA / "mixed" / "finegray.csv"),
    )
    np.testing.assert_allclose(fit.params, expected["estimate"], 1e-6)
    np.testing.assert_allclose(fit.bse, expected["std_error"], 1e-6)


def test_one_cause_gives_the_cox_model():
    ours, cox = (CAUSES.fit("time ~ x", model, status="died") for model in ("finegray", "cox"))
    np.testing.assert_allclose(ours.params, cox.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": 3}, "No row has the event 3"),
        ({"event": 0}, "0 is censored"),
        ({"entry": "entry"}, "no option 'entry'"),
        ({"design": SurveyDesign(weights="w")}, "survey design works with"),
    ],
)
def test_what_it_cannot_take_is_refused(options, message):
    with pytest.raises(GerbilError, match=message):
        CAUSES.fit("time ~ x", "finegray", status="cause", **options)
