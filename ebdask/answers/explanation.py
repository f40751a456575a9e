"""What the covariates do, as frames. `model/explain/` worked it out in the fit."""

import numpy as np
import pandas as pd

from ebdask.answers.scope import Scope, log
from ebdask.base.errors import InputError, counted
from ebdask.model.explain import Explanation


def coefficients(scope: Scope) -> pd.DataFrame:
    found = _explanation(scope).coefficients
    if names := found.left_out:
        log.warning(
            "The regression leaves out %s, such as %r, which would need too many terms.",
            counted(len(names), "covariate"),
            names[0],
        )
    columns = dict(zip(("estimate", "se", "lower", "upper"), found.values, strict=True))
    return pd.DataFrame({"term": list(found.terms), **columns})


def effects(scope: Scope) -> pd.DataFrame:
    curves = _explanation(scope).curves
    numbers = np.hstack([np.empty((3, 0)), *(curve.effects for curve in curves)])
    return pd.DataFrame(
        {
            "covariate": pd.Series([c.covariate for c in curves for _ in c.values], dtype=str),
            "value": pd.Series([value for c in curves for value in c.values], dtype=object),
            **dict(zip(("effect", "lower", "upper"), numbers, strict=True)),
        }
    )


def why_unexplained(scope: Scope) -> str | None:
    if scope.own.explanation is not None:
        return None
    if scope.summary["options"].get("symmetric"):
        return (
            "With 'symmetric', each effect's direction is arbitrary, so the covariates have no "
            "effect on its mean."
        )
    return "An older ebdask fitted this model, and did not record what covariates do. Fit it again."


def _explanation(scope: Scope) -> Explanation:
    if scope.own.explanation is None:
        raise InputError(why_unexplained(scope))
    return scope.own.explanation
