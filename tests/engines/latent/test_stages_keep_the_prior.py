"""Geweke's (2004) test of whole chains, with each stage that has a step and under each kernel.

Drawing the data given the parameters, and then running the chain, must leave both with their joint
law. Under it, each parameter's and each residual's normal score is an independent standard normal.
The chains are built as a run builds them, but with proper priors.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from gerbil import Analysis, Spec
from gerbil._ext.inputs import OutcomePrior, Prior
from gerbil._ext.program import Interpreter
from gerbil._ext.serial import PRIOR_SDS
from gerbil.engines.gibbs.choosing import outline
from gerbil.engines.latent.data.start import gram_of
from gerbil.engines.latent.dense.kernel import DenseKernel
from gerbil.engines.latent.model.encodings.base import FIRST_SEGMENT
from gerbil.engines.latent.posterior import posterior_of
from gerbil.engines.latent.running.chain import Chain
from gerbil.engines.latent.running.starting import first_state
from gerbil.plan import plan_of

N, STEPS, BATCHES, ITERATIONS = 12, 4000, 40, 3
RIDGE, DF, SQUARES = 4.0, 12.0, 10.0
FALSE_ALARMS = 0.001  # the chance that any moment of a correct sampler is past the limit
MIXED = Analysis("y ~ a", "mixed", groups="school", re_formula="~ a")
TWO_OUTCOMES = [Analysis("y ~ a * b"), Analysis("b ~ a + I(a**2)", "logit")]
MODELS = {
    "no stage": (["a", "b", "later"], {}),
    "linear": (["a", "b", "y", "later"], {"analysis": Analysis("y ~ a * b + I(a**2)")}),
    "logit": (["a", "y", "later"], {"analysis": Analysis("y ~ a + I(a**2)", "logit")}),
    "effects": (["a", "later", "school", "size"], {"clusters": "school"}),
    "random slope": (["a", "y", "school"], {"clusters": "school", "analysis": MIXED}),
    "two outcomes": (["a", "b", "y", "later"], {"analysis": TWO_OUTCOMES}),
    "sparse effects": (["a", "y", "later", "school"], {"clusters": "school"}),
    "crossed": (["a", "y", "later", "school", "area"], {"clusters": "school", "crossed": "area"}),
    "serial": (["a", "y", "later", "school", "day"], {"clusters": "school", "time": "day"}),
}


def small_plan(name):
    """Only the pattern of missing cells matters. The first school never has `a`."""
    (columns, fields), rng, rows = MODELS[name], np.random.default_rng(0), np.arange(N)
    table = pd.DataFrame(rng.standard_normal((N, 3)), columns=["a", "y", "later"])
    table = table.assign(b=rows % 2, school=rows // 3, size=np.repeat([0.3, np.nan, -1.2, 0.8], 3))
    table = table.assign(area=rows % 4, day=[0.0, 1.0, 2.5, 0.5, 1.0, 3.0] * 2)
    if name == "logit":
        table["y"] = rows // 2 % 2
    for column, blank in {
        "a": [0, 1, 2, 4, 9],
        "b": [2, 3, 7],
        "y": [1, 5, 6],
        "later": [0, 6, 8],
    }.items():
        table[column] = table[column].mask(np.isin(rows, blank))
    numbers = [c for c in columns if c == "size" or table[c].nunique() > 4]
    types, transforms = dict.fromkeys(numbers, "continuous"), dict.fromkeys(numbers, "none")
    return plan_of(table[columns], Spec(types=types, transforms=transforms, **fields))


def with_proper_priors(plan, ridge, sparse):
    model = replace(outline(plan, False), sparse=sparse)
    model = posterior_of(model, plan, np.random.SeedSequence(0)).model
    equations = tuple(
        replace(e, prior=Prior(ridge * e.predictors, 0.0 * e.predictors, DF, SQUARES, np.inf))
        for e in model.equations
    )
    free = (prior.ridge + prior.cauchy > 0 for prior in model.outcome_priors)
    priors = tuple(OutcomePrior(ridge * own, 0.0 * own) for own in free)
    model = replace(model, equations=equations, outcome_priors=priors)
    posterior = posterior_of(model, plan, np.random.SeedSequence(0))
    # The collapsed kernel's shortcuts in a sparse model keep no one posterior, so they are off.
    return replace(posterior, model=replace(model, sparse=False), kernel=DenseKernel)


class Simulator:
    """A chain whose cells can be replaced by draws from the model, under its parameters."""

    def __init__(self, posterior, rng):
        self.model, self.tables, self.rng = posterior.model, posterior.tables, rng
        self.chain = Chain(posterior, first_state(posterior, np.random.SeedSequence(1)))
        self.chain.run(40)
        self.sampler, self.design = self.chain.kernels[0].sampler, self.model.design
        self.sampler.iteration = 2**40 + 1  # adaptation has all but stopped
        self.statistics = np.empty((ITERATIONS, len(posterior.statistics), 3))
        self.analysis = self.chain.stages[0][1] if self.design else None
        self.terms = self.design and Interpreter(self.design.program, self.analysis.values, N)
        self.logistic = next(iter(self.design.with_likelihoods), None) if self.design else None
        self.serial = next(
            (own for stage, own in self.chain.stages if stage.name == "serial"), None
        )
        self.series = next((s._series for s in posterior.stages if s.name == "serial"), None)
        # The rows of each level, in the order of their slots.
        self.order = [np.argsort(table.blocks.layout.slots) for table in self.tables]
        assert all(len(kernel.z) == 1 for kernel in self.chain.kernels)
        self.cells = [k.z[0, :, : k.table.plan.n] for k in self.chain.kernels]

    def draw_data(self, parameters):
        for k in reversed(range(len(self.tables))):
            table, z, kernel = self.tables[k], self.cells[k], self.chain.kernels[k]
            self.copy_effects(k)
            if self.series and not k:
                z[self.serial_columns] = (
                    self.serial_roots() @ self.rng.standard_normal((table.structure.q, N, 1)) @ [1]
                )
            p, own = table.structure.p, parameters[k]
            noise = self.rng.standard_normal(z[p:].shape) * own.variances[:, None] ** 0.5
            for j, index in enumerate(table.structure.encodings):
                z[p + j] = own.coefficients[j] @ z + noise[j]
                self.decode(k, j, index)
                if self.logistic and index == self.model.analysis.incomplete_predictors[-1]:
                    y = self.rng.random(N) < self.chances()
                    self.set_input(self.logistic.columns[0], y)
                if table.blocks.probit[j]:
                    codes = table.blocks.layout.codes if kernel.codes is None else kernel.codes
                    codes = codes[0, j, : z.shape[1]]
                    known = codes >= FIRST_SEGMENT
                    codes[known] = FIRST_SEGMENT + (z[p + j, known] > 0)
            np.asarray(kernel.rows.gram)[:] = gram_of(kernel.z)
        if self.chain.kernels[0].drifts:
            self.sampler.refresh()

    def derive_columns(self):
        """The effects and terms that the latent cells imply, whatever the steps have written."""
        for k, table in enumerate(self.tables):
            self.copy_effects(k)
            for j, index in enumerate(table.structure.encodings):
                self.decode(k, j, index)

    def copy_effects(self, k):
        level = self.tables[k].level
        for depth, variables in level.effects.items():
            upper = self.tables[depth]
            above = upper.blocks.layout.slots[level.parents(upper.level)[self.order[k]]]
            self.cells[k][level.columns_of(variables)] = self.cells[depth][-len(variables) :, above]

    @property
    def serial_columns(self):
        return self.tables[0].level.columns_of(self.tables[0].level.serial)

    def serial_roots(self):
        """[latent column, slot, row]: the Cholesky factors of the processes' covariances."""
        series, theta = self.series, self.serial.T[:, :, None]
        rates = series.gaps * np.exp(-theta[0] - theta[1] * series.gap_times)
        elapsed = np.cumsum(rates.clip(-np.log(0.9999), 1e3)[:, series.gap_of], axis=1)
        correlations = np.exp(-np.abs(elapsed[:, :, None] - elapsed[:, None]))
        t = series.times[series.time_of]
        scales = np.exp(theta[2] + theta[3] * t + theta[4] * (t**2 - 1))
        return (scales[:, :, None] * np.linalg.cholesky(correlations))[:, np.argsort(series.slots)]

    def decode(self, k, j, index):
        if self.design and index in self.design.program.inputs:
            table, structure = self.tables[k], self.tables[k].structure
            values = structure.encodings[index].decode(self.cells[k][None, structure.p + j], None)
            if k:
                values = values[table.blocks.layout.slots[table.level.units[self.order[0]]]]
            self.set_input(index, values)

    def set_input(self, index, values):
        self.analysis.values[self.design.program.inputs.index(index), :N] = values
        outputs = self.terms.evaluate()
        count = len(self.design.kinds)
        self.cells[0][1 : 1 + count] = outputs[:count]
        if self.logistic:
            self.analysis.outcomes[0].y[:N] = outputs[self.design.output_of(self.logistic)]

    def chances(self):
        theta = self.analysis.outcomes[0].theta
        return special.expit(theta @ self.cells[0][: len(theta)])

    def run(self):
        """Each level's coefficients, variances and cells; then what a stage has of its own."""
        parameters, kept = [kernel.parameters() for kernel in self.chain.kernels], []
        for _ in range(STEPS):
            self.draw_data(parameters)
            self.sampler.run(self.statistics, 10**6)
            self.derive_columns()
            parameters = [kernel.parameters() for kernel in self.chain.kernels]
            kept.append([])
            for own, z in zip(parameters, self.cells, strict=True):
                kept[-1] += [own.coefficients, own.variances, z.astype(float)]
            if self.logistic:
                outcome = self.analysis.outcomes[0]
                kept[-1] += [outcome.theta.copy(), outcome.y[:N].copy(), self.chances()]
            if self.series:
                processes = self.cells[0][self.serial_columns, :, None]
                kept[-1] += [self.serial.copy(), np.linalg.solve(self.serial_roots(), processes)]
        return [np.array(part) for part in zip(*kept, strict=True)]


def moment_errors(residuals, slopes, z):
    """Of residuals[step, equation, row], whose normal scores are independent of their predictors.

    A product with a predictor takes its slope's sign, or the errors of either sign would cancel.
    """
    count, rows = residuals.shape[1:]
    products = residuals @ residuals.swapaxes(1, 2) / rows - np.eye(count)
    links = np.sign(slopes) * (residuals @ np.tanh(z).swapaxes(1, 2)) / rows
    return np.c_[
        residuals.mean(axis=2), products[:, *np.triu_indices(count)], links[:, slopes.any(axis=0)]
    ]


def excess(posterior, rng):
    """The largest t statistic of the moments, over its limit."""
    simulator = Simulator(posterior, rng)
    parts, scores, errors = simulator.run(), [], []
    for k, table in enumerate(posterior.tables):
        slopes, variances, z = parts[3 * k : 3 * k + 3]
        sd, free = np.sqrt(variances)[:, :, None], variances[:, table.blocks.probit == 0]
        scores.append((slopes / sd)[:, table.equations.predictors] * RIDGE**0.5)
        scores.append(special.ndtri(special.chdtr(DF, SQUARES / free)))
        errors.append(moment_errors((z[:, table.structure.p :] - slopes @ z) / sd, slopes, z))
    if simulator.logistic:
        theta, y, chances = parts[-3:]
        scores.append(theta[:, posterior.model.outcome_priors[0].ridge > 0] * RIDGE**0.5)
        shares = rng.uniform(np.where(y, 1 - chances, 0), np.where(y, 1, 1 - chances))
        terms = parts[2][:, : theta.shape[1]]
        errors.append(moment_errors(special.ndtri(shares)[:, None], theta[:, None], terms))
    if simulator.series:
        scores += [(parts[-2] / PRIOR_SDS).reshape(STEPS, -1), parts[-1].reshape(STEPS, -1)]
    scores = np.hstack(scores)
    errors = np.hstack([scores, scores**2 - 1, *errors])
    batches = errors.reshape(BATCHES, -1, errors.shape[1]).mean(axis=1)
    t = batches.mean(axis=0) / stats.sem(batches)
    return np.abs(t).max() / stats.t.isf(FALSE_ALARMS / 2 / len(t), BATCHES - 1)


def under(kernel, name, ridge=RIDGE):
    posterior = with_proper_priors(small_plan(name), ridge, name.startswith("sparse"))
    return posterior.collapsed() if kernel == "collapsed" else posterior


@pytest.mark.parametrize("kernel", ["dense", "collapsed"])
@pytest.mark.parametrize("name", MODELS)
def test_chain_keeps_the_joint_law(rng, name, kernel):
    assert excess(under(kernel, name), rng) < 1


def test_term_that_does_not_follow_its_cell_is_caught(rng):
    posterior = under("dense", "linear")
    dependents = posterior.stages[0]._cells[0].dependents
    dependents.program = dependents.program.only(range(1, len(dependents.columns) + 1))
    dependents.columns = dependents.columns[1:]
    assert excess(posterior, rng) > 1


def test_wrong_prior_is_caught(rng):
    assert excess(under("collapsed", "no stage", 1.5 * RIDGE), rng) > 1
