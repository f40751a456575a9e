"""From the `prior` option to its rule."""

from collections.abc import Callable

from ebdask.model.priors.auto import fit_auto
from ebdask.model.priors.heavy_tailed import fit_heavy_tailed
from ebdask.model.priors.nonparametric import fit_nonparametric
from ebdask.model.priors.normal import fit_normal
from ebdask.model.priors.prior import PriorRule
from ebdask.model.priors.sample import ResidualSample
from ebdask.model.priors.sparse import fit_sparse
from ebdask.model.priors.varying import fit_varying
from ebdask.options.fitting import Options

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
