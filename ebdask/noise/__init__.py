"""Noise: how an estimate Z scatters about its true effect μ. Each family is one file."""

from collections.abc import Mapping
from importlib import import_module

from ebdask.noise.protocol import Noise
from ebdask.options.noise import NOISE_FORMS


def noise_of(form: str, parameters: Mapping[str, float] | None = None) -> Noise:
    """The family that the options name for this form: `FAMILY` in its file."""
    family: type[Noise] = import_module(f"{__name__}.{NOISE_FORMS[form].family}").FAMILY
    return family(form, parameters or {})
