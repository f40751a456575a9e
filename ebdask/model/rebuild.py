"""What a run stores beside its output, and each row's posterior from the two.

A posterior needs the row as it was observed, and its links. The output holds most of that, so a
plain table with known noise and one prior for all rows stores nothing more.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.hashing import combine, hash_column, mix
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import OK, PRIOR_ONLY, STATUSES
from ebdask.model.noise.scales import relative_slope
from ebdask.model.output import renamed_columns
from ebdask.model.prepare.chunks import UnitKeys, label_hashes
from ebdask.model.prepare.encoder import positions_in
from ebdask.model.prepare.level_text import text_hash
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed
from ebdask.model.structure.protocol import Links

SURFACES = "log_spread", "slab_log_odds"
#: Before the name of each of `Roles.labels`. No posterior needs these columns.
LABEL = "label."


def further_names(model: FittedModel) -> list[str]:
    """The columns that a run of this model stores beside its output."""
    roles, priors = model.roles, model.priors
    surfaces = [prior.surfaces for _, prior in priors if prior.surfaces]
    names = [*_ancillary_names(model)]
    names += [name for name in SURFACES if any(getattr(each, name) for each in surfaces)]
    if priors[0].noise.withheld:  # The output has no estimate for a withheld count.
        names += ["estimate"]
    if roles.is_relative:  # The output has the lift itself, and not its working scale.
        names += ["estimate", "dispersion", "noise_sign"]
    if (roles.has_arms or roles.ranks_arms) and model.structure is not None:
        names += ["experiment", "control_loading", "loading"]
    if model.bands and model.structure is not None:
        names += ["bands"]
    if roles.units and model.structure is not None:
        names += ["unit", *["block"] * bool(roles.group), *["time"] * len(roles.times)]
        names += ["unit_loading", "shock_loading"]
    return names + [LABEL + name for name in roles.labels]


def _ancillary_names(model: FittedModel) -> tuple[str, ...]:
    """Those of the family that read the rows, which all metrics share."""
    return next(iter(model.metrics.values())).encoder.noise.ancillary_names


def further_columns(chunk: ObservedChunk, model: FittedModel) -> pa.Table:
    rows = chunk.rows
    known = vars(rows) | dict(zip(_ancillary_names(model), rows.ancillary, strict=True))
    links, conditional = chunk.links, chunk.conditional
    for record in (
        links,
        getattr(links, "units", None),
        getattr(conditional, "shared_errors", None),
    ):
        known |= vars(record) if record is not None else {}
    if conditional is not None:
        known["loading"] = conditional.error_loading
    assert chunk.labels is not None
    known |= {LABEL + name: chunk.labels[name] for name in model.roles.labels}
    return pa.table({name: known[name] for name in further_names(model)})


def _numbers(further: pa.Table | None) -> dict[str, Floats]:
    if further is None:
        return {}
    return {n: further[n].to_numpy() for n in further.column_names if not n.startswith(LABEL)}


def key_columns(
    output: pa.Table, further: pa.Table | None, model: FittedModel, names: Sequence[str]
) -> pa.Table | None:
    """These columns of the input's keys. None if the run lacks one, as formats 1 and 2 may."""
    renamed, carried, columns = renamed_columns(model), model.roles.carried, {}
    for name in names:
        if name in carried:
            columns[name] = output[renamed.get(name, name)]
        elif further is not None and LABEL + name in further.column_names:
            columns[name] = further[LABEL + name]
        else:
            return None
    return pa.table(columns)


def can_rebuild(model: FittedModel, stored: list[str]) -> bool:
    """A run of format 1 or 2 may lack columns. `log_spread` may follow from `prior_variance`."""
    lacking = [n for n in further_names(model) if n not in stored and not n.startswith(LABEL)]
    is_centred = all(prior.mixture.is_centred for _, prior in model.priors)
    return not lacking or (lacking == ["log_spread"] and is_centred and not model.structure)


def observed_from(output: pa.Table, further: pa.Table | None, model: FittedModel) -> ObservedChunk:
    """The partition as it was before any conditioning. No column may be lacking."""
    stored = _numbers(further)
    rows = _rows_of(output, "estimate", "prior_mean", model)
    rows = replace(
        rows,
        estimate=stored.get("estimate", rows.estimate),
        ancillary=[stored[name] for name in _ancillary_names(model)],
        log_spread=stored.get("log_spread"),
        slab_log_odds=stored.get("slab_log_odds"),
    )
    chunk = ObservedChunk(rows, output.select([]), links=_links(output, stored, model))
    if "log_spread" in further_names(model) and rows.log_spread is None:
        rows = replace(rows, log_spread=np.zeros(len(rows)))
    se, prior_variance = output["se"].to_numpy(), output["prior_variance"].to_numpy()
    for name, at, own in model.by_metric(chunk):
        prior, factor = model.metrics[name].prior, own.noise.variance_function(own.prior_mean)
        rows.dispersion[at] = se[at] ** 2 / factor
        if own.log_spread is None and rows.log_spread is not None:
            varying = prior_variance[at] - prior.overall_rate_variance
            usual = prior.mixture.weights @ prior.mixture.variances * own.spread
            rows.log_spread[at] = np.log(np.maximum(varying / usual, 1e-300))
    return replace(chunk, rows=replace(rows, dispersion=stored.get("dispersion", rows.dispersion)))


def own_scores(
    output: pa.Table, further: pa.Table | None, model: FittedModel, name: str, threshold: float
) -> Floats:
    """For one metric's rows: each z against a threshold on the working scale. NaN without data."""
    noise, rows = (
        model.metrics[name].noise,
        _rows_of(output, "estimate", "prior_mean", model),
    )
    se, stored = output["se"].to_numpy(), _numbers(further)
    if model.roles.is_relative:
        se = se / relative_slope(np.nan_to_num(rows.estimate))
    if not stored.keys() >= set(noise.ancillary_names):  # Older formats did not keep them.
        noise = noise_of("gaussian")
    dispersion = np.maximum(se**2 / noise.variance_function(rows.prior_mean), 1e-300)
    rows = replace(
        rows, dispersion=dispersion, ancillary=[stored[n] for n in noise.ancillary_names]
    )
    null = np.clip([threshold], *noise.space.support)
    with np.errstate(all="ignore"):
        return np.where(rows.status == PRIOR_ONLY, np.nan, noise.own_scores(rows, null))


@dataclass(frozen=True)
class Moments(Columns):
    """The output's columns, on the working scale."""

    #: For a withheld count, the estimate that would give the same posterior mean.
    estimate: Floats
    noise_variance: Floats
    prior_mean: Floats
    prior_variance: Floats
    #: About how far the posterior mean follows a shift of the prior means.
    shrinkage: Floats
    mean: Floats
    sd: Floats
    #: In the estimates' own units: the expected effect, and its slope along the working scale.
    expected: Floats
    slope: Floats
    #: That slope at the prior mean, where it is free of the row's own noise.
    prior_slope: Floats
    is_noisy: Mask
    has_data: Mask


def moments_of(output: pa.Table, further: pa.Table | None, model: FittedModel) -> Moments:
    scale, names = model.roles.working_scale, ("estimate", "prior_mean", "posterior_mean")
    estimate, prior_mean, mean = (scale.working(output[name].to_numpy()) for name in names)
    names_of_spreads = "se", "prior_variance", "shrinkage", "posterior_sd"
    se, prior_variance, kept, sd = (output[name].to_numpy() for name in names_of_spreads)
    expected, slope = output["posterior_mean"].to_numpy(), np.ones(len(output))
    prior_slope = slope
    if model.roles.is_relative:  # See `as_relative_lifts`.
        if further is not None and "estimate" in further.column_names:
            estimate = further["estimate"].to_numpy()
        slope, se = relative_slope(mean), se / relative_slope(np.nan_to_num(estimate))
        prior_slope = relative_slope(prior_mean)
        sd, prior_variance = sd / slope, prior_variance / prior_slope**2
        mean = 2 * mean - scale.working(scale.reported_moments(mean, sd)[0])
    elif model.roles.scale != "identity":
        expected, reported_sd = scale.reported_moments(mean, sd)
        slope = reported_sd / np.maximum(sd, 1e-300)
        prior_slope = scale.reported_moments(prior_mean, sd)[1] / np.maximum(sd, 1e-300)
    if np.isnan(estimate).any():
        implied = prior_mean + (mean - prior_mean) / np.maximum(1 - kept, 1e-12)
        estimate = np.where(np.isnan(estimate), implied, estimate)
    if model.roles.units:  # The column is the weight on what the unit's other rows say.
        kept = np.minimum(sd**2 / np.maximum(prior_variance, 1e-300), 1)
    status = statuses_of(output)
    priors, reported = (prior_mean, prior_variance), (expected, slope, prior_slope)
    return Moments(
        estimate, se**2, *priors, kept, mean, sd, *reported, status == OK, status < PRIOR_ONLY
    )


def moment_matched(model: FittedModel) -> FittedModel:
    """A model whose posteriors are its rows' priors, for the rows of `moments_from`."""
    prior = Prior("none", "", Mixture.single(1.0), np.inf, np.empty(0))
    noise = model.priors[0].noise
    noise = noise_of("gaussian") if noise.ancillary_names else noise
    metrics = {
        name: replace(own, encoder=replace(own.encoder, noise=noise), noise=noise, prior=prior)
        for name, own in model.metrics.items()
    }
    return replace(model, metrics=metrics, structure=None)


def moments_from(output: pa.Table, matched: FittedModel) -> ObservedChunk:
    """Rows without data, whose priors have the stored posterior means and standard deviations."""
    rows = _rows_of(output, "posterior_mean", "posterior_mean", matched)
    sd = output["posterior_sd"].to_numpy()
    if matched.roles.is_relative:
        sd = sd / relative_slope(rows.prior_mean)
    with np.errstate(all="ignore"):
        log_spread = np.log(np.maximum(sd**2 / rows.spread, 1e-300))
    status = np.where(rows.status == OK, np.int8(PRIOR_ONLY), rows.status)
    rows = replace(rows, status=status, log_spread=log_spread)
    return ObservedChunk(rows, output.select([]), links=_links(output, {}, matched))


def _rows_of(output: pa.Table, estimate: str, mean: str, model: FittedModel) -> Observed:
    """Rows from these two columns, on the working scale. Their dispersions are placeholders."""
    scale = model.roles.working_scale
    estimates, means = (scale.working(output[name].to_numpy()) for name in (estimate, mean))
    status = statuses_of(output)
    noise, fold = model.priors[0].noise, output["fold"].to_numpy()
    return Observed(estimates, np.ones(len(output)), [], status, noise, fold, means)


def id_columns(output: pa.Table, model: FittedModel) -> pa.Table:
    """Without `id`, the output starts with the row's number."""
    return output.select(range(max(len(model.roles.id), 1)))


def id_hashes(output: pa.Table, model: FittedModel) -> Hashes:
    return combine([hash_column(column) for column in id_columns(output, model).columns])


def metrics_of(output: pa.Table, model: FittedModel) -> Integers:
    """Each row's place in `model.metrics`, or −1 if its metric has no fit."""
    name = model.roles.metric
    column = None if name is None else renamed_columns(model).get(name, name)
    return metric_places(output, column, model.metrics)


def metric_places(output: pa.Table, column: str | None, metrics: Iterable[str]) -> Integers:
    """Where each row's metric stands among these, or −1. Without a column, all rows have 0."""
    if column is None:
        return np.zeros(len(output), np.int32)
    known = np.array([text_hash(name) for name in metrics])
    return positions_in(known, label_hashes(output[column]))


def statuses_of(output: pa.Table) -> Integers:
    return np.asarray(pc.index_in(output["status"], pa.array(STATUSES)).to_numpy(), np.int8)


def _links(output: pa.Table, stored: dict[str, Floats], model: FittedModel) -> Links | None:
    roles = model.roles
    if not roles.has_links:
        return None
    ids, metric = id_hashes(output, model), metrics_of(output, model).astype(np.int16)
    control = stored.get("control_loading", np.zeros(len(output), np.float32))
    units = None
    if "unit" in stored:
        units = UnitKeys(stored["unit"], stored.get("block"), stored.get("time"))
    others = stored.get("noise_sign"), units, stored.get("bands")
    return Links(stored.get("experiment", ids), mix(ids), metric, control, *others)
