"""Bias in samples of 150 to 500 rows, beside complete cases and R's mice: see deletion.py.

The simulated table has 26 columns on three factors, with loadings of 0.5 to 0.8. A third of them
are binary.
"""

import functools

import numpy as np
import pandas as pd
from deletion import Survey, report
from replication import parser


@functools.cache
def three_factors() -> pd.DataFrame:
    rng, n = np.random.default_rng(0), 50_000
    factors = rng.multivariate_normal(np.zeros(3), 0.7 * np.eye(3) + 0.3, n)
    loadings = rng.uniform(0.5, 0.8, 26)
    items = factors[:, np.arange(26) % 3] * loadings
    items += rng.standard_normal((n, 26)) * np.sqrt(1 - loadings**2)
    items[:, 17:] = items[:, 17:] > 0.3
    items[:, 0] += items[:, [1, 2, 3, 17]] @ [0.3, 0.3, 0.3, 0.5]
    return pd.DataFrame(items, columns=["y", *(f"x{k}" for k in range(1, 26))])


SIMULATED = ("x4", "x1 x2 y x17", "y ~ x1 + x2 + x3 + x4 + x17")
TABLES = [
    Survey("simulated150", *SIMULATED, rows=150, simulate=three_factors),
    Survey("simulated400", *SIMULATED, rows=400, simulate=three_factors),
    Survey("psych/bfi", "age", "N3 C4 E2 N4", "N4 ~ N3 + C4 + E2 + age + gender", rows=200),
    Survey(
        "wooldridge/wage2",
        "age",
        "educ IQ tenure wage",
        "np.log(wage) ~ educ + IQ + tenure + age + married + urban",
        dropped=("lwage",),
        rows=300,
    ),
    Survey(
        "ISLR/College",
        "Top25perc",
        "Outstate perc_alumni Grad_Rate Room_Board",
        "Grad_Rate ~ Outstate + perc_alumni + Room_Board + Top25perc + Private",
        rows=250,
    ),
    Survey(
        "AER/NMES1988",
        "chronic",
        "visits school insurance income",
        "np.log1p(visits) ~ chronic + school + insurance + income + hospital",
        rows=400,
    ),
    Survey(
        "AER/CollegeDistance",
        "tuition",
        "score fcollege education distance",
        "education ~ score + fcollege + distance + tuition + income",
        rows=150,
    ),
    Survey(
        "modeldata/credit_data",
        "Age",
        "Seniority Income Records Amount",
        "Status ~ Seniority + np.log(Income) + Records + Amount + Age",
        {"model": "logit"},
        rows=500,
    ),
    Survey(
        "psych/bfi",
        "age",
        "N1 N2 N3 E1 E2 C4 C5",
        "I(N1 + N2 + N3 + N4 + N5) ~ I(E1 + E2 - E3 - E4 - E5) + I(C4 + C5 - C1 - C2) + gender",
        rows=250,
        label="scales",
    ),
    Survey(
        "stevedata/TV16",
        "age",
        "angryracism whiteadv churchatd prayerfreq ideo",
        "I(angryracism + whiteadv + racerare) ~ I(churchatd + prayerfreq) + ideo + collegeed + age",
        dropped=("uid", "state", "lrelig", "lcograc", "lemprac"),
        rows=300,
    ),
    Survey(
        "stevedata/gss_spending",
        "age",
        "natenvir natheal nateduc polviews educ partyid",
        "I(natenvir + natheal + nateduc + natchld) ~ polviews + educ + partyid + age + sex",
        dropped=("year", "id", "rincom16", "news", "sumnat", "sumnatsoc", "degree"),
        rows=250,
    ),
    Survey(
        "wooldridge/card",
        "age",
        "wage educ IQ motheduc fatheduc",
        "np.log(wage) ~ educ + IQ + I(motheduc + fatheduc) + age + black + south",
        dropped=("id", "lwage", "exper", "expersq", "reg661", "south66"),
        rows=400,
    ),
    Survey(
        "wooldridge/htv",
        "exper",
        "educ abil motheduc fatheduc",
        "educ ~ abil + motheduc + fatheduc + sibs + urban18",
        dropped=("lwage", "expersq", "ctuit", "west", "west18"),
        rows=200,
    ),
    Survey(
        "wooldridge/bwght2",
        "mage",
        "bwght npvis meduc omaps",
        "bwght ~ npvis + meduc + I(omaps + fmaps) + male + mage",
        dropped=("lbw", "vlbw", "lbwght", "magesq", "npvissq", "moth", "foth"),
        rows=400,
    ),
    Survey(
        "modeldata/attrition",
        "Age",
        "MonthlyIncome TotalWorkingYears YearsAtCompany OverTime",
        "np.log(MonthlyIncome) ~ TotalWorkingYears + YearsAtCompany + OverTime + Age + Gender",
        rows=300,
    ),
    Survey(
        "mediation/jobs",
        "age",
        "depress2 depress1 econ_hard job_seek",
        "depress2 ~ depress1 + econ_hard + job_seek + treat + age",
        dropped=("control", "job_dich", "job_disc"),
        rows=200,
    ),
    Survey(
        "wooldridge/econmath",
        "hsgpa",
        "score colgpa acteng actmth calculus",
        "score ~ colgpa + I(acteng + actmth) + calculus + hsgpa + male",
        rows=150,
    ),
    Survey(
        "openintro/ncbirths",
        "mage",
        "weight weeks gained habit",
        "weight ~ weeks + gained + habit + gender + mage",
        dropped=("mature", "premie", "lowbirthweight"),
        rows=200,
    ),
]

if __name__ == "__main__":
    report(TABLES, parser(__doc__, 100), ["gerbil", "mice"])
