"""Bring an older `model.json` up to the schema, one format version at a time.

A step works on the JSON alone and names no class, so it never changes once its format is released.
"""

from collections.abc import Callable
from typing import Any

from ebdask.summary import FORMAT_VERSION

Json = dict[str, Any]


def _from_1(model: Json) -> None:
    """Format 2 gives the noise one record, and a prior's surfaces another."""
    parts = model["fields"]
    roles, encoder, means, prior = (
        parts[n]["fields"] for n in ("roles", "encoder", "means", "prior")
    )

    form = roles["noise_form"]
    outcome = "successes" if form == "trials" else "estimate"
    count, margin_level = roles.pop("count"), roles.pop("margin_level")
    further = {"sd": {"count": count}, "margin": {"margin_level": margin_level}}.get(form, {})
    measurements = {outcome: roles.pop("estimate"), form: roles.pop("noise"), **further}
    roles.update(measurements={"mapping": measurements}, keeps_frame=parts.pop("with_frame"))

    moderation = encoder.pop("moderation") or {"fields": {}}
    noise = {"form": form, "parameters": {"mapping": moderation["fields"]}}
    encoder["noise"] = {"class": "Noise", "fields": noise}
    # Only rates kept these, and only rates read them.
    means["typical_effects"] = means.pop("overall_rates") or [0.0] * len(means["predictors"])

    surfaces = {name: prior.pop(name) for name in ("inputs", "spread", "tilt")}
    prior["surfaces"] = surfaces["inputs"] and {"class": "Surfaces", "fields": surfaces}


#: By the version that each starts from. A step changes the model in place.
STEPS: dict[int, Callable[[Json], None]] = {1: _from_1}


def migrated(model: Json, version: int) -> Json:
    for older in range(version, FORMAT_VERSION):
        STEPS[older](model)
    return model
