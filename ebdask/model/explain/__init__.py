"""What the covariates do, in their own units. It is worked out in the fit, which still has them."""

from dataclasses import dataclass

from ebdask.model.explain.effects import Curve, effect_curves
from ebdask.model.explain.regression import MOST_TERMS, Coefficients, meta_regression
from ebdask.model.explain.sample import ExplainedRows
from ebdask.model.means.choose import PriorMeans
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.level_text import NAMED_LEVELS
from ebdask.options.fitting import Options

#: The most rows that are used, and the most rows times terms.
MOST_ROWS, MOST_CELLS = 200_000, 4_000_000


@dataclass(frozen=True)
class Explanation:
    coefficients: Coefficients
    #: The covariates that matter most come first.
    curves: tuple[Curve, ...]


def explained_rows(encoder: Encoder) -> int:
    levels = (min(count, NAMED_LEVELS) for count in encoder.level_counts if count <= MOST_TERMS)
    return min(MOST_ROWS, MOST_CELLS // (1 + len(encoder.used_numbers) + sum(levels)))


def explain(sample: ExplainedRows, means: PriorMeans, options: Options) -> Explanation:
    fit = meta_regression(sample, options.variance_criterion, is_in_sample=options.folds == 1)
    curves = () if options.learner == "mean" else effect_curves(sample, means, fit, options.level)
    return Explanation(fit.coefficients(options.level), tuple(curves))
