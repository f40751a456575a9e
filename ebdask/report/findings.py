"""One metric's findings, as the sentences and plots that a page leads with."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ebdask.base.errors import counted
from ebdask.base.summary import RunSummary, voids_the_risk
from ebdask.checks.exhibits import Exhibits, ShownCurve, Spread
from ebdask.checks.findings import LEADING_ROWS, MetricFindings, ShownRow
from ebdask.report.explained import Units, describe_i_squared, describe_pooled
from ebdask.report.methods import rounded
from ebdask.report.plots import Axis, Forest, ForestRow, Plot, Tick, steps

#: Of a covariate's levels, so many with the highest effects and as many with the lowest are shown.
END_LEVELS, BRIEF_END_LEVELS = 5, 3


@dataclass(frozen=True)
class Findings:
    run: RunSummary
    found: MetricFindings
    exhibits: Exhibits
    #: Beside other metrics, each has less room.
    is_brief: bool = False

    @property
    def units(self) -> Units:
        return Units.of(self.run)

    @property
    def is_void(self) -> bool:
        return voids_the_risk(self.run["warnings"])

    @property
    def noun(self) -> str:
        return "arm" if "control" in self.run["rows_by_status"] else "row"

    @property
    def threshold(self) -> float:
        return float(self.run["options"]["threshold"])

    @property
    def is_about_levels(self) -> bool:
        """Whether the rows are amounts or rates, for which being above the threshold is no news."""
        options, found = self.run["options"], self.found
        if self.noun == "arm" or self.threshold != 0:
            return False
        is_rate = options.get("successes") or options.get("events")
        return bool(is_rate or (found["above"] == found["rows"] > len(found["leading"])))

    @property
    def counts(self) -> tuple[int, int]:
        found = self.found
        if self.is_about_levels:
            return found["above_average"], found["below_average"]
        return found["above"], found["below"]

    @property
    def reference(self) -> str:
        if self.is_about_levels:
            return f"the average of {self.units(self.found['average'])}"
        return self.units(self.threshold)

    @property
    def headline(self) -> str:
        (above, below), rows = self.counts, counted(self.found["rows"], self.noun)
        if self.is_void:
            return f"The findings about these {rows} cannot be trusted yet."
        if not above and not below:
            return f"Of {rows}, none is clearly above or below {self.reference}."
        if not above:
            return f"Of {rows}, {_are(below)} clearly below {self.reference} and none above."
        return f"Of {rows}, {_are(above)} clearly above {self.reference} and {below:,} below."

    @property
    def ends(self) -> tuple[str, str]:
        """The best end first."""
        is_reversed = self.run["options"].get("better") == "lower"
        return ("lowest", "highest") if is_reversed else ("highest", "lowest")

    @property
    def leader(self) -> ForestRow | None:
        """The best row, if it is clearly better than the reference."""
        best, is_up = self.shown_rows[0], self.ends[0] == "highest"
        is_clear = best["lower"] > self._reference if is_up else best["upper"] < self._reference
        return self.forest.rows[0] if is_clear and not self.is_void else None

    @property
    def _reference(self) -> float:
        return self.found["average"] if self.is_about_levels else self.threshold

    @property
    def pooled(self) -> str | None:
        if not (found := self.exhibits.get("pooled")):
            return None
        return f"{describe_pooled(found[:3], self.run)} {describe_i_squared(found[3])}"

    @property
    def shown_rows(self) -> list[ShownRow]:
        """The best first. A large table has a few of its worst at the end."""
        rows = self.found["leading"]
        rows = rows[::-1] if self.ends[0] == "lowest" else rows
        if self.is_brief and len(rows) > LEADING_ROWS:
            return [*rows[:5], *rows[-2:]]
        return rows if len(rows) == self.found["rows"] else [*rows[:LEADING_ROWS], *rows[-5:]]

    @property
    def forest(self) -> Forest:
        rows, units, reference = self.shown_rows, self.units, self._reference
        ends = [row[end] for row in rows for end in ("lower", "upper")]
        is_ratio = units.scale == "log"
        # The axis reaches the raw estimates and the reference, unless they would squash the rest.
        wide = Axis.over(ends, is_ratio, margin=0.6)
        axis = Axis.over(
            [*ends, *filter(wide.holds, [reference, *(row["estimate"] for row in rows)])], is_ratio
        )
        gap = None if len(rows) == self.found["rows"] else len(rows) - (2 if self.is_brief else 5)
        drawn = [
            _forest_row(
                row["id"], row["posterior_mean"], row["lower"], row["upper"], axis, units
            )._replace(
                raw=axis.place(row["estimate"] or 0) if axis.holds(row["estimate"]) else None,
                follows_a_gap=place == gap,
            )
            for place, row in enumerate(rows)
        ]
        return Forest(
            drawn, axis.ticks(units, 3), axis.place(reference) if axis.holds(reference) else None
        )

    @property
    def spread(self) -> dict[str, Any] | None:
        if not (spread := self.exhibits.get("spread")):
            return None
        ranges = {
            name: [self.units.to_resolve(x, (each[2] - each[0]) / 2) for x in each]
            for name, each in [
                ("effects", spread["effect_quantiles"]),
                ("estimates", spread["estimate_quantiles"]),
            ]
        }
        return {"plot": _spread_plot(spread, self.units), "at_zero": spread["at_zero"], **ranges}

    @property
    def curves(self) -> list[dict[str, Any]]:
        """Only those of covariates that are clearly of use: some interval must leave out 0."""
        units, curves = Units(self.units.is_relative, "identity"), self.exhibits.get("curves", [])
        clear = [c for c in curves if max(c["effects"][1]) > 0 or min(c["effects"][2]) < 0]
        return [
            {
                "name": c["covariate"],
                **_drawn_curve(c, units, BRIEF_END_LEVELS if self.is_brief else END_LEVELS),
            }
            for c in clear[: 2 if self.is_brief else None]
        ]

    @property
    def paths(self) -> dict[str, Plot]:
        paths = list(self.found["paths"].items())[: 1 if self.is_brief else None]
        return {name: _path_plot(rows, self.units) for name, rows in paths}


def headline_of_metrics(run: RunSummary, each: Sequence[Findings]) -> str:
    sound = [own for own in each if not own.is_void]
    metrics, withdrawn = len(run["metrics"]), len(each) - len(sound)
    if not sound:
        return f"The findings about these {metrics:,} metrics cannot be trusted yet."
    above, below = (sum(own.counts[side] for own in sound) for side in (0, 1))
    references = {own.reference for own in sound}
    reference = references.pop() if len(references) == 1 else "their metric's average"
    if len({own.is_about_levels for own in sound}) > 1:
        reference, (above, below) = (
            "0",
            (sum(own.found[side] for own in sound) for side in ("above", "below")),
        )
    verb = "is" if above == 1 else "are"
    rest = f" {counted(withdrawn, 'more metric')} cannot be trusted yet." * bool(withdrawn)
    return (
        f"In {counted(len(sound), 'metric')}, {counted(above, 'effect')} {verb} "
        f"clearly above {reference} and {below:,} below.{rest}"
    )


def _are(count: int) -> str:
    return "1 is" if count == 1 else f"{count:,} are"


def _plain(value: float, digits: int = 6) -> str:
    """Without separators, since it may be a year."""
    return f"{value:z.{max(digits, 6)}g}"


def _forest_row(
    label: str, value: float, lower: float, upper: float, axis: Axis, units: Units
) -> ForestRow:
    middle, low, high = (units.to_resolve(x, (upper - lower) / 2) for x in (value, lower, upper))
    return ForestRow(
        label,
        middle,
        f"{low} to {high}",
        axis.place(value),
        axis.place(lower),
        axis.place(upper),
        None,
    )


def _spread_plot(spread: Spread, units: Units) -> Plot:
    edges, heights = spread["edges"], {name: spread[name] for name in ("estimates", "effects")}
    x = Axis.over(edges, units.scale == "log", margin=0)
    y = Axis(0, 1.05 * max(*spread["estimates"], *spread["effects"]) or 1)
    plot = Plot(x, y, x.ticks(units, 5), y.ticks(lambda share, _: f"{rounded(100 * share)}%", 3))
    plot.areas.update({name: plot.path(steps(edges, shares)) for name, shares in heights.items()})
    return plot


def _drawn_curve(curve: ShownCurve, units: Units, ends: int) -> dict[str, Any]:
    values, (effect, lower, upper) = curve["values"], curve["effects"]
    if not curve["is_ordered"] or len(values) <= 3:
        order = sorted(range(len(values)), key=lambda i: i if curve["is_ordered"] else -effect[i])
        is_cut = len(order) > 2 * ends
        order = [*order[:ends], *order[-ends:]] if is_cut else order
        axis = Axis.over([0, *(limit[i] for limit in (lower, upper) for i in order)])
        rows = [
            _forest_row(_value(values[i]), effect[i], lower[i], upper[i], axis, units)._replace(
                follows_a_gap=is_cut and place == ends
            )
            for place, i in enumerate(order)
        ]
        return {"forest": Forest(rows, axis.ticks(units, 3), axis.place(0))}
    is_dated = isinstance(values[0], str)
    at = [float(i if is_dated else value) for i, value in enumerate(values)]
    x, y = Axis.over(at), Axis.over([0, *lower, *upper])
    dated = [Tick(x.place(at[i]), str(values[i])[:10]) for i in (1, len(at) // 2, -2)]
    plot = Plot(x, y, dated if is_dated else x.ticks(_plain), y.ticks(units, 3)).with_band(
        at, effect, lower, upper
    )
    plot.lines["reference"] = plot.path([(x.low, 0), (x.high, 0)])
    plot.dots["shrunk"] = plot.placed(zip(at, effect, strict=True))
    return {"plot": plot}


def _value(value: float | str) -> str:
    return value if isinstance(value, str) else _plain(value)


def _path_plot(rows: list[ShownRow], units: Units) -> Plot:
    times = [row["time"] or 0 for row in rows]
    middle, lower, upper = (
        [row[name] for row in rows] for name in ("posterior_mean", "lower", "upper")
    )
    raw = [
        (time, value)
        for time, row in zip(times, rows, strict=True)
        if (value := row["estimate"]) is not None
    ]
    wide = Axis.over([*lower, *upper], margin=2)
    raw = [point for point in raw if wide.holds(point[1])]
    x, y = Axis.over(times), Axis.over([*lower, *upper, *(value for _, value in raw)])
    ticks = x.ticks(_plain, 5)
    plot = Plot(x, y, ticks, y.ticks(units, 3)).with_band(times, middle, lower, upper)
    plot.dots["raw"] = plot.placed(raw)
    return plot
