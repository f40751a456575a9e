"""From the `prior` option to its rule."""

from collections.abc import Callable

from ebdask.options.fitting import Options
from ebdask.priors.auto import fit_auto
from ebdask.priors.heavy_tailed import fit_heavy_tailed
from ebdask.priors.nonparametric import fit_nonparametric
from ebdask.priors.normal import fit_normal
from ebdask.priors.prior import PriorRule
from ebdask.priors.sample import ResidualSample
from ebdask.priors.sparse import fit_sparse
from ebdask.priors.varying import fit_varying

RULES: dict[str, Callable[[ResidualSample], PriorRule]] = {
    "auto": fit_auto,
    "normal": fit_normal,
    "varying": fit_varying,
    "heavy_tailed": fit_heavy_tailed,
    "sparse": fit_sparse,
    "nonparametric": fit_nonparametric,
}


def choose_rule(options: Options) -> Callable[[ResidualSample], PriorRule]:
    # A criterion, or an in-sample fit, asks for the classical estimator.
    is_classical = options.folds == 1 or options.criterion != "sure"
    return fit_normal if is_classical and options.prior == "auto" else RULES[options.prior]
