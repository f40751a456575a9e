"""Noise: how an estimate Z scatters about its true effect μ. Each family is one file."""

from collections.abc import Mapping
from importlib import import_module

from ebdask.model.noise.protocol import Noise
from ebdask.options.noise import FAMILIES


def noise_of(family: str, parameters: Mapping[str, float] | None = None) -> Noise:
    """`FAMILY` in the file of that name, or its `WITHHELD` if the parameters have such a range."""
    if family not in FAMILIES:
        raise KeyError(family)
    module, parameters = import_module(f"{__name__}.{family}"), parameters or {}
    kind: type[Noise] = module.WITHHELD if "least_withheld" in parameters else module.FAMILY
    return kind(family, parameters)
