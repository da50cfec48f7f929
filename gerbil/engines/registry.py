"""The engines, by name and by the class of their options."""

from collections.abc import Callable
from typing import Any

from gerbil.engines import features
from gerbil.engines.by_group import ByGroup
from gerbil.engines.gibbs.engine import Gibbs, GibbsEngine
from gerbil.engines.hotdeck import HotDeck, HotDeckEngine
from gerbil.engines.interface import Engine
from gerbil.engines.ml import ML, MLEngine
from gerbil.errors import check_choice
from gerbil.plan import Plan
from gerbil.spec import Spec

Method = str | Gibbs | ML | HotDeck

_OPTIONS = {"gibbs": Gibbs, "ml": ML, "hotdeck": HotDeck}
_ENGINES: dict[type, Callable[[Any], Engine]] = {
    Gibbs: GibbsEngine,
    ML: MLEngine,
    HotDeck: HotDeckEngine,
}


def cluster_obstacle(engine: Engine, spec: Spec) -> str:
    """What found clusters need before this engine can model them.

    It refuses whatever the spec declares and the engine lacks.
    """
    features.check({engine.feature, *features.declared(spec)}, spec.clusters or ())
    return "" if features.allows(engine.feature, features.CLUSTERS) else " with method='gibbs'"


def fitting(engine: Engine, plan: Plan) -> Engine:
    """Run on each group, if the plan has groups to impute apart."""
    return ByGroup(engine) if plan.by else engine


def engine_for(method: Any) -> Engine:
    for options, engine in _ENGINES.items():
        if isinstance(method, options):
            return engine(method)
    check_choice(method, _OPTIONS, "method")
    return engine_for(_OPTIONS[method]())
