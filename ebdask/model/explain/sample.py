"""The rows that an explanation is fitted to, with their covariates as the user knows them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ebdask.base.arrays import Floats, Hashes, Integers, distinct
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.level_text import NAMED_LEVELS
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.working import working_rows
from ebdask.model.rows import Observed, Rows

SECONDS_PER_DAY = 86_400


class Legend(NamedTuple):
    """What only the input says of its covariates."""

    #: By hash, the text of each common level.
    levels: Mapping[int, str]
    #: The numeric covariates that are dates, and so count seconds since 1970.
    dates: frozenset[str]


class Number(NamedTuple):
    name: str
    #: Its place in `Encoder.names`.
    position: int
    #: In its own units, which for a date are days. NaN where it is missing.
    values: Floats
    is_date: bool


class Levels(NamedTuple):
    name: str
    position: int
    #: The commonest levels, in order.
    labels: list[str]
    #: Each row's place among those, or −1.
    places: Integers
    #: How many levels the whole table has.
    level_count: int


@dataclass(frozen=True)
class ExplainedRows:
    encoded: Rows
    #: The same rows. Selected or withheld estimates are replaced by working responses.
    observed: Observed
    #: Rows with one key may share noise or effects.
    cluster: Hashes
    #: Those that matter most come first.
    covariates: list[Number | Levels]
    #: The covariates that are numbers of an embedding.
    embedded: frozenset[str]
    level_counts: tuple[int, ...]

    @staticmethod
    def of(
        parsed: ParsedRows,
        observed: Observed,
        encoder: Encoder,
        prior: Prior,
        roles: Roles,
        legend: Legend,
        leading: Sequence[str],
    ) -> "ExplainedRows":
        """`leading` has the input's columns, in the order of their importance."""
        is_usable = (observed.status != PRIOR_ONLY) & ~is_gross(observed, prior.bulk_radius)
        parsed, observed = parsed.where(is_usable), observed.where(is_usable)
        encoded, owners = encoder.encode(parsed), roles.owners
        rank = {name: place for place, name in enumerate(leading)}
        covariates = sorted(
            _covariates(parsed, encoded, encoder, roles, legend),
            key=lambda covariate: rank.get(owners[covariate.name], len(rank)),
        )
        embedded = frozenset(n for e in roles.expansions if e.separator is None for n in e.names)
        working = working_rows(observed, prior.mixture)
        cluster, counts = parsed.fold_key, encoder.level_counts
        return ExplainedRows(encoded, working, cluster, covariates, embedded, counts)

    @cached_property
    def membership(self) -> csr_array:
        """A matrix that adds up the rows of each cluster."""
        keys, code = distinct(self.cluster)
        rows = len(code)
        return csr_array((np.ones(rows), (code, np.arange(rows))), (len(keys), rows))


def _covariates(
    parsed: ParsedRows, encoded: Rows, encoder: Encoder, roles: Roles, legend: Legend
) -> Iterator[Number | Levels]:
    names = encoder.names(roles)
    for position, column in enumerate(encoder.used_numbers):
        values = np.where(np.isnan(encoded.numbers[position]), np.nan, parsed.numbers[column])
        is_date = names[position] in legend.dates
        yield Number(
            names[position], position, values / SECONDS_PER_DAY if is_date else values, is_date
        )
    of_levels = zip(encoded.codes, encoder.vocabularies, strict=True)
    for position, (codes, hashes) in enumerate(of_levels, len(encoder.used_numbers)):
        counts = np.bincount(codes, minlength=len(hashes))
        commonest = np.argsort(-counts, kind="stable")[:NAMED_LEVELS].tolist()
        texts = {code: legend.levels.get(int(hashes[code])) for code in commonest if counts[code]}
        labels = {code: text for code, text in texts.items() if text is not None}
        ordered = sorted(labels, key=lambda code: _sort_key(labels[code]))
        places = np.full(len(hashes), -1)
        places[ordered] = np.arange(len(ordered))
        yield Levels(
            names[position], position, [labels[c] for c in ordered], places[codes], len(hashes)
        )


def _sort_key(label: str) -> tuple[bool, float, str]:
    """Numbers in their order, then text, and last a remark in brackets such as (missing)."""
    with suppress(ValueError):
        if np.isfinite(number := float(label)):
            return False, number, label
    return label.startswith("("), np.inf, label.casefold()
