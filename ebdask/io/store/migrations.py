"""Bring an older `model.json` up to the schema, one format version at a time.

A step works on the JSON alone and names no class, so it never changes once its format is released.
"""

from collections.abc import Callable, Iterator
from typing import Any

from ebdask.base.summary import FORMAT_VERSION

Json = dict[str, Any]


def _from_1(model: Json) -> None:
    """Format 2 gives the noise and a prior's surfaces a record each. New fields are neutral."""
    parts = model["fields"]
    roles, encoder, means, prior = (
        parts[n]["fields"] for n in ("roles", "encoder", "means", "prior")
    )

    form = roles.pop("noise_form")
    family = {"trials": "binomial", "sd": "student"}.get(form, "gaussian")
    roles.update(noise_family=family, scale="identity", experiments=None, expansions=[])
    outcome = "successes" if form == "trials" else "estimate"
    count, margin_level = roles.pop("count"), roles.pop("margin_level")
    further = {"sd": {"count": count}, "margin": {"margin_level": margin_level}}.get(form, {})
    measurements = {outcome: roles.pop("estimate"), form: roles.pop("noise"), **further}
    roles.update(measurements={"mapping": measurements}, keeps_frame=parts.pop("with_frame"))

    parameters = {}
    if moderation := encoder.pop("moderation"):
        # Every moderated variance was taken as known.
        as_known = {"trend": 1, "known_degrees": 0, "is_nearly_normal": 1, "sizes_vary": 1}
        parameters = moderation["fields"] | as_known
    noise = {"family": family, "parameters": {"mapping": parameters}}
    encoder["noise"] = {"class": "Noise", "fields": noise}
    # Format 1 stored typical effects only for rates. No other family reads them.
    means["typical_effects"] = means.pop("overall_rates") or [0.0] * len(means["predictors"])
    means["pooled_dispersions"] = [0.0] * len(means["predictors"])

    surfaces = {name: prior.pop(name) for name in ("inputs", "spread", "tilt")}
    prior["surfaces"] = surfaces["inputs"] and {"class": "Surfaces", "fields": surfaces}
    prior.update(mean_error=None, no_signal=None, overall_rate_variance=0.0)

    no_fillers = {"class": "Fillers", "fields": {"values": [], "has_zeros": False}}
    for fields in (parts, *_records(model, "Target")):
        fields["fillers"] = no_fillers
    for fields in _records(model, "View"):
        fields["directions"] = []


def _from_2(model: Json) -> None:
    """Format 3 has one record for any model: a plain one is a metric whose name is empty."""
    parts = model["fields"]
    roles, reporting, structure = parts["roles"], parts["reporting"], parts.get("dependence")
    names, fits = parts.get("metrics", [""]), parts.get("fits", [model])
    kept = "encoder", "means", "prior", "grand_mean", "fillers"
    metrics: Json = {
        name: {"class": "Metric", "fields": {field: fit["fields"][field] for field in kept}}
        for name, fit in zip(names, fits, strict=True)
    }
    for metric in metrics.values():
        metric["fields"]["noise"] = metric["fields"]["encoder"]["fields"]["noise"]
        metric["fields"]["explanation"] = None
    reporting["fields"]["rank_sign"] = 0
    for fields in _records(metrics, "Prior"):
        fields.update(least_variance=0.0, degrees_of_freedom=0.0, has_plain_shrinkage=True)
        fields["marginal"] = None
    for fields in _records(metrics, "Target"):
        fields["noise"] = None
    for fields in _records(metrics, "View"):
        fields["columns"] = None
    for fields in _records(metrics, "Fillers"):
        fields["most_dispersion"] = None
    roles["fields"].update(noise_parameters={"mapping": {}}, units=None)
    if experiments := roles["fields"]["experiments"]:
        experiments["fields"].update(is_contest=False, is_before_format_3=True)
        sign = -1 if experiments["fields"].pop("lower_is_better") else 1
        if structure:
            compares_arms = experiments["fields"]["lift"] and roles["fields"]["group"]
            structure["class"] = "GaussianStructure"
            structure["fields"].update(best_sign=sign if compares_arms else 0, has_control=True)
    fields = {"roles": roles, "reporting": reporting, "metrics": {"mapping": metrics}}
    model.update({"class": "Model", "fields": fields | {"structure": structure, "bands": None}})


def _records(value: Any, name: str) -> Iterator[Json]:
    """The fields of every record of that name, at any depth."""
    if isinstance(value, dict) and value.get("class") == name:
        yield value["fields"]
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item, name)


#: By the version that each starts from. A step changes the model in place.
STEPS: dict[int, Callable[[Json], None]] = {1: _from_1, 2: _from_2}


def migrated(model: Json, version: int) -> Json:
    for older in range(version, FORMAT_VERSION):
        STEPS[older](model)
    return model
