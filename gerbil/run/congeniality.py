"""Where an analysis asks for more than the imputation model knew.

Imputed cells carry only the relations that their model had, so any other term is pulled to zero.
"""

import ast
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gerbil.errors import GerbilError, listed
from gerbil.inference.formula.design import Factor, Formula
from gerbil.inference.models import MODELS, WITH_EFFECTS
from gerbil.inference.regression.fitting import Regression
from gerbil.plan import Plan, Role, Variable
from gerbil.spec import Analysis, analysis
from gerbil.spec.declarations import groupings_of
from gerbil.spec.expression import multiplies_names
from gerbil.spec.safe_formula import SafeFormula, names_in

NEGLIGIBLE = 0.01  # a share of imputed cells that cannot move an estimate
_NEAREST = {"Binomial": "logit", "Poisson": "poisson", "NegativeBinomial": "negativebinomial"}
_SPLINES = {"bs", "cr", "cc", "te", "square", "power", "abs", "sin", "cos", "maximum", "minimum"}


@dataclass
class Knowledge:
    """What the imputation model had, by column name."""

    sources: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # of imputed cells
    left_out: list[Hashable] = field(default_factory=list)
    unlinked: list[list[Hashable]] = field(default_factory=list)  # pairs
    curved: list[Hashable] = field(default_factory=list)
    combined: list[list[Hashable]] = field(default_factory=list)  # inputs of derived predictors
    products: list[Hashable] = field(default_factory=list)  # derived after imputing, by multiplying
    analyses: list[Analysis] = field(default_factory=list)
    by: list[Hashable] = field(default_factory=list)  # whose groups were imputed apart

    @classmethod
    def of(cls, plan: Plan, curved: Collection[int], analyses: Sequence[Analysis]) -> "Knowledge":
        known = cls(curved=[v.name for v in plan.at(sorted(curved))], analyses=list(analyses))
        known.by = [v.name for v in plan.at(plan.by)]
        if (trial := plan.spec.trial) and trial.visit is not None:
            known.by.append(trial.visit)  # each visit has its own equation
        for v in plan.variables:
            makers = [plan.source_of(v)] if v.role != Role.DERIVED else list(plan.ancestors(v))
            imputed = [maker.name for maker in makers if _is_imputed(maker)]
            if imputed:
                known.sources[v.name] = imputed
            if v.role == Role.CARRIED and v.name not in (*groupings_of(plan.spec), *known.by):
                known.left_out.append(v.name)
            if v.formula and v.modelled:
                known.combined.append([parent.name for parent in plan.inputs(v.formula)])
            if v.formula and imputed and multiplies_names(v.formula.tree):
                known.products.append(v.name)
        for name in {*plan.spec.predictors, *plan.spec.exclude}:
            gates = set(plan.ancestors(plan[name]))
            others = (plan.variables[index] for index in sorted(plan[name].unlinked))
            known.unlinked += [[name, other.name] for other in others if other not in gates]
        return known

    def renamed(self, sources: Mapping[Hashable, Hashable]) -> "Knowledge":
        """For the columns that `sources` maps from their new names to their present ones."""
        names = {old: new for new, old in reversed([*sources.items()])}

        def those(held: Collection[Hashable]) -> list[Hashable]:
            return [new for new, old in sources.items() if old in held]

        def whole(sets: list[list[Hashable]]) -> list[list[Hashable]]:
            return [[names[name] for name in own] for own in sets if set(own) <= names.keys()]

        return Knowledge(
            {name: self.sources[sources[name]] for name in those(self.sources)},
            those(self.left_out),
            whole(self.unlinked),
            those(self.curved),
            whole(self.combined),
            those(self.products),
            [analysis.renamed(own, names) for own in self.analyses],
            those(self.by),
        )

    def has_term(self, formula: Formula, factors: list[Hashable]) -> bool:
        """Whether the model had the product of these columns, or the curve of one."""
        apart = [name for name in factors if name not in self.by]
        if len(apart) < len(factors) or any(set(factors) == set(own) for own in self.combined):
            return True
        is_spline = len(factors) == 1 and factors[0] in self.curved
        return (is_spline and factors[0] not in self.sources) or self._holds(formula, factors, True)

    def _held(self, formula: Formula, part: str) -> list[list[ast.expr]]:
        """The terms in one `part` of each analysis that has the same outcome."""
        outcome = set(map(str, formula.outcome[0].columns))
        same = (own for own in self.analyses if set(analysis.outcome_of(own)) == outcome)
        texts = filter(None, (getattr(own, part) for own in same))
        return [term for text in texts for term in SafeFormula(text).terms]

    def _holds(self, formula: Formula, columns: list[Hashable], nonlinear: bool) -> bool:
        names, terms = set(map(str, columns)), self._held(formula, "formula")
        return any(
            names <= held
            and (len(held) > 1 if len(names) > 1 else not nonlinear or _is_nonlinear(term))
            for held, term in zip(map(_names, terms), terms, strict=True)
        )

    def shortfalls(self, regression: Regression, remedy: str) -> Iterator[str]:
        """The `remedy` is for a term that the model lacked."""
        formula = regression.formula
        outcome = {column for factor in formula.outcome for column in factor.columns}
        imputed = [name for name in formula.columns if name in self.sources]
        if imputed and (absent := [name for name in formula.columns if name in self.left_out]):
            yield (
                f"{listed(absent)} was left out of the imputation model, so its relation with "
                f"{listed(imputed)} is biased toward zero. Impute again with it modelled: take it "
                "out of ignore, or give it a type."
            )
        for a, b in {frozenset(pair): pair for pair in self.unlinked}.values():
            if a in formula.columns and b in formula.columns and (a in imputed or b in imputed):
                yield (
                    f"{a!r} and {b!r} were not linked in the imputation model, so their relation "
                    "is biased toward zero. Impute again without that entry of exclude or "
                    "predictors."
                )
        for term, factors in formula.terms.items():
            columns = list(dict.fromkeys(name for factor in factors for name in factor.columns))
            if any(name in self.sources for name in (*outcome, *columns)) and (
                lack := self._lack(formula, factors, columns)
            ):
                yield (
                    f"The imputation model lacked the {lack} {term!r}, so it is biased toward "
                    f"zero. {remedy}"
                )
        held = list(map(_names, self._held(formula, "re_formula")))
        slopes = regression.random.columns if regression.random and imputed else []
        if slopes := [name for name in slopes if not any(str(name) in term for term in held)]:
            yield (
                f"The imputation model had no random slope on {listed(slopes)}, so its variance is "
                f"biased toward zero, and its standard error may be too small. {remedy}"
            )

    def _lack(self, formula: Formula, factors: list[Factor], columns: list[Hashable]) -> str:
        """What kind of term it is, if the model did not have it."""
        if any(set(columns) == set(inputs) for inputs in self.combined):
            return ""
        trees = [f.tree for f in factors if not set(f.columns) <= set(self.by)]
        columns = [name for name in columns if name not in self.by]
        product = len(trees) > 1 or any(map(_joins_names, trees))
        if (len(columns) > 1 and product) or any(name in self.products for name in columns):
            return "" if self._holds(formula, columns, False) else "interaction"
        if len(columns) != 1 or not _is_nonlinear(trees) or self._holds(formula, columns, True):
            return ""
        return "" if columns[0] not in self.sources and columns[0] in self.curved else "curve"


def spec_line(regression: Regression) -> str:
    """The `Spec` that declares this fit, or the nearest model that an `Analysis` has."""
    plain = {mixed: kind for kind, mixed in WITH_EFFECTS.items()}
    own = plain.get(type(regression.model), type(regression.model))
    model = next((k for k, kind in MODELS.items() if kind is own), "ols")
    model = "logit" if model == "conditionallogit" else model
    if model not in analysis.MODELS:
        family = type(regression.model.family()).__name__
        model = _NEAREST.get(family, "ols")
    given = {k: v[0] if len(v) == 1 else v for k, v in regression.row_options.columns.items() if v}
    settings = regression.model.building | regression.model.fitting
    given |= {k: v for k, v in settings.items() if k in ("distr", "ties", "event")}
    given |= {"re_formula": regression.random.text} if regression.random else {}
    options: dict[str, Any] = {k: given[k] for k in analysis.MODELS[model] if k in given}
    try:
        declared = Analysis(regression.formula.text, model, **options)
        return f"gerbil.Spec(analysis=gerbil.{declared!r})"
    except GerbilError:
        return "gerbil.Spec(analysis=gerbil.Analysis(...)), in NumPy's and patsy's own functions"


def _names(term: list[ast.expr]) -> set[str]:
    return set().union(*map(names_in, term))


def _is_imputed(variable: Variable) -> bool:
    return variable.role == Role.IMPUTED and variable.missing_share >= NEGLIGIBLE


def _joins_names(tree: ast.expr) -> bool:
    """Whether it holds a product or a ratio of names."""
    ratios = (n for n in ast.walk(tree) if isinstance(n, ast.BinOp) and isinstance(n.op, ast.Div))
    return multiplies_names(tree) or any(names_in(n.left) and names_in(n.right) for n in ratios)


def _is_nonlinear(trees: list[ast.expr]) -> bool:
    """Whether a term of one column is more than a rescaling such as a log."""
    for node in (node for tree in trees for node in ast.walk(tree)):
        match node:
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(p) | float(p))) if p > 1:
                return True
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name in _SPLINES:
                return True
    return len(trees) > 1 or multiplies_names(trees[0])
