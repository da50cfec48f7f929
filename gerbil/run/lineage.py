"""What is known of each column, in a form that follows imputations as they are changed."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gerbil.errors import listed
from gerbil.inference.regression.fitting import Regression
from gerbil.inference.regression.row_options import CLUSTERS
from gerbil.plan import Plan
from gerbil.plan.clusters.grouping import names_of
from gerbil.plan.codecs import Numbers, label_orders
from gerbil.plan.trial.visits import assumption_of
from gerbil.run.congeniality import Knowledge
from gerbil.run.record import Record
from gerbil.spec import Analysis, Censored
from gerbil.spec.analysis import renamed
from gerbil.spec.declarations import analyses_of

FOUND = "found categorical"
COMPUTED, MERGED = "computed after imputing", "merged after imputing"


def types_of_codes(plan: Plan) -> dict[Hashable, str]:
    """For each column of numbers that only name levels: "categorical", "binary" or FOUND."""
    types = {}
    for v in (v for v in plan.variables if isinstance(v.codec, Numbers)):
        if plan.spec.types.get(v.name) in ("categorical", "binary"):
            types[v.name] = "categorical" if len(v.support) > 2 else "binary"
        elif v.kind == "categorical":
            types[v.name] = FOUND
    return types


def inputs_of(plan: Plan) -> dict[Hashable, list[Hashable]]:
    return {v.name: [own.name for own in plan.inputs(v.formula)] for v in plan.rules if v.formula}


@dataclass(frozen=True)
class Lineage:
    """Everything is by the columns' present names."""

    run: str = ""  # the same for all that came from one call of `impute`
    steps: tuple[str, ...] = ()  # the methods that have changed it since
    types: dict[Hashable, str] = field(default_factory=dict)  # of numbers that are only codes
    orders: dict[Hashable, list[Any]] = field(default_factory=dict)  # of labels
    clusters: tuple[Hashable, ...] = ()  # the outermost first
    weights: Hashable | None = None
    analyses: tuple[Analysis, ...] = ()  # that were declared
    knowledge: Knowledge = field(default_factory=Knowledge)
    added: dict[Hashable, str] = field(default_factory=dict)  # COMPUTED or MERGED
    products: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # a curve has one factor
    inputs: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # of computed columns
    events: tuple[Hashable, ...] = ()  # that mark a time as censored, and so as drawn
    reference_based: bool = False
    plan: pd.DataFrame | None = None
    convergence: pd.DataFrame | None = None

    @classmethod
    def of(cls, record: Record) -> "Lineage":
        plan, spec = record.plan, record.plan.spec
        censored = (kind for kind in spec.types.values() if isinstance(kind, Censored))
        return cls(
            run=f"{record.seed.entropy} {record.seed.spawn_key} {plan.n} {[*plan.frame.columns]}",
            types=types_of_codes(plan),
            orders=label_orders(v.codec for v in plan.variables),
            clusters=tuple(names_of(plan)) if plan.clusters else (),
            weights=spec.weights,
            analyses=tuple(analyses_of(spec)),
            knowledge=record.knowledge,
            inputs=inputs_of(plan),
            events=tuple(kind.event for kind in censored if kind.event is not None),
            reference_based=bool(assumption_of(spec.trial)),
            plan=record.table,
            convergence=record.log.convergence,
        )

    def of_new_rows(self) -> "Lineage":
        return Lineage(types=self.types, orders=self.orders, clusters=self.clusters)

    def renamed(self, sources: Mapping[Hashable, Hashable]) -> "Lineage":
        """For the columns that `sources` maps from their new names to their present ones."""
        names = {old: new for new, old in reversed([*sources.items()])}

        def keyed(entries: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
            return {new: entries[old] for new, old in sources.items() if old in entries}

        def of_columns(lists: Mapping[Hashable, list[Hashable]]) -> dict[Hashable, list[Hashable]]:
            return {k: [names.get(name, name) for name in own] for k, own in keyed(lists).items()}

        def rows_of(table: pd.DataFrame | None) -> pd.DataFrame | None:
            if table is None:
                return None
            places = keyed({name: k for k, name in enumerate(table.index)})
            index = pd.Index([*places], name=table.index.name, tupleize_cols=False)
            return table.iloc[[*places.values()]].set_axis(index)

        return dataclasses.replace(
            self,
            types=keyed(self.types),
            orders=keyed(self.orders),
            clusters=tuple(names[name] for name in self.clusters if name in names),
            weights=names.get(self.weights),
            analyses=tuple(renamed(analysis, names) for analysis in self.analyses),
            knowledge=self.knowledge.renamed(sources),
            added=keyed(self.added),
            products=of_columns(self.products),
            inputs=of_columns(self.inputs),
            events=tuple(names.get(name, name) for name in self.events),
            plan=rows_of(self.plan),
            convergence=rows_of(self.convergence),
        )

    def plan_of(self, original: pd.DataFrame) -> pd.DataFrame | None:
        """The plan's rows for the present columns."""
        if self.plan is None or not self.steps:
            return self.plan
        table = self.plan.reindex(original.columns)
        table["missing"] = original.isna().sum().to_numpy()
        texts = table.columns.difference(["missing", "order"])
        table[texts] = table[texts].fillna("")
        table["role"] = [self.added.get(name, role) for name, role in table["role"].items()]
        return table

    def unmodelled_groups(self, regression: Regression) -> list[Hashable]:
        """The fit's clusters, if the imputation could have known of them and knew of none."""
        named, design = regression.row_options.columns, regression.survey
        groups = [name for option in CLUSTERS for name in named.get(option, ())]
        if design and design.clusters is not None and design.strata is None:
            groups.append(design.clusters)
        return [] if self.clusters else [name for name in groups if name not in self.added]

    def shortfalls(self, regression: Regression) -> Iterator[str]:
        """Where a fit takes a column otherwise than the imputation did, or one it never saw."""
        formula, sources = regression.formula, self.knowledge.sources
        amounts = [] if regression.model.takes_levels else formula.outcome[0].columns
        amounts = [
            *amounts,
            *(name for term in formula.terms.values() for f in term for name in f.columns),
        ]
        amounts = [name for name in amounts if name in formula.plain_columns]
        if codes := [name for name in dict.fromkeys(amounts) if self.types.get(name) == FOUND]:
            yield (
                f"This fit takes {listed(codes)} as an amount, and the imputation as codes with no "
                f"order. Write C({codes[0]}), or declare its type in the Spec."
            )
        merged = [name for name in formula.columns if self.added.get(name) == MERGED]
        imputed = [name for name in formula.columns if name in sources]
        if merged and (imputed := [name for name in imputed if [name] != merged]):
            yield (
                f"The imputation never saw {listed(merged)}, which came from a merge, so its "
                f"relation with {listed(imputed)} is biased toward zero. Merge before imputing."
            )
        predictors = (name for term in formula.terms.values() for f in term for name in f.columns)
        for name in dict.fromkeys(name for name in predictors if name in self.products):
            factors = self.products[name]
            if imputed and not self.knowledge.has_term(formula, factors):
                what = "a product or a ratio" if len(factors) > 1 else "a power"
                yield (
                    f"{name!r} is {what} of {listed(factors)} that the imputation model lacked, so "
                    "its slope may be biased toward zero. Impute again with that term in the "
                    "Spec's analysis."
                )
