"""The stage that makes imputations compatible with an analysis (Bartlett and others 2015).

The joint model is p(predictors) p(outcome | their terms) p(auxiliary columns | both). The first and
the last are latent regressions. With the auxiliary columns last, the analysis is the model's own
law of the outcome, and they still help to impute both it and its predictors.
"""
