"""From the options to a kind of structure."""

from collections.abc import Sequence

from ebdask.base.errors import InputError
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.choose import choose_rule
from ebdask.model.priors.normal import fit_normal
from ebdask.model.priors.sample import PriorSetting
from ebdask.model.structure.correlations import given_loadings
from ebdask.model.structure.gaussian.fit import GaussianRule
from ebdask.model.structure.patterns.fit import JointRule
from ebdask.model.structure.protocol import StructureRule
from ebdask.model.structure.units.fit import UnitRule
from ebdask.options.fitting import Options
from ebdask.options.noise import ESTIMATED

#: The sums behind a joint fit, and the matrices in `run.json`, grow as the square of the metrics.
MAX_JOINT_METRICS = 1_000


def refuse_many_joint_metrics(fitted: Sequence[str], options: Options) -> None:
    if options.noise_correlation is not None and len(fitted) > MAX_JOINT_METRICS:
        raise InputError(
            f"A joint fit takes up to {MAX_JOINT_METRICS:,} metrics, and there are "
            f"{len(fitted):,}. Leave 'noise_correlation' out, or split the table by metric."
        )


def choose_structure(
    roles: Roles, options: Options, metrics: Sequence[str], fitted: Sequence[str]
) -> StructureRule | None:
    """None if every row stands alone. `fitted` are those of the table's metrics that get a fit."""
    within = _of_experiments(roles, options, metrics, fitted)
    if roles.units is None:
        return within
    threshold = float(roles.working_scale.working(options.threshold))
    setting = PriorSetting(
        (), options.folds, options.variance_criterion, threshold, is_symmetric=options.symmetric
    )
    prior = "normal" if choose_rule(options) is fit_normal else options.prior, choose_rule(options)
    return UnitRule(bool(roles.times), roles.units.window, *prior, setting, within)


def _of_experiments(
    roles: Roles, options: Options, metrics: Sequence[str], fitted: Sequence[str]
) -> StructureRule | None:
    best_sign = (-1 if options.better == "lower" else 1) if roles.ranks_arms else 0
    is_joint, has_control = options.noise_correlation is not None, not options.is_contest
    arms = GaussianRule(best_sign, has_control, adjusts=has_control or is_joint)
    if not is_joint:
        return arms if roles.ranks_arms else None
    prior = "normal" if choose_rule(options) is fit_normal else options.prior
    if options.noise_correlation == ESTIMATED:
        return JointRule(arms, "estimate", prior)
    return JointRule(arms, given_loadings(options.noise_correlation, metrics, fitted), prior)
