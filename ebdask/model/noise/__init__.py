"""Noise: how an estimate Z scatters about its true effect μ. Each family is one file."""

from collections.abc import Mapping
from importlib import import_module

from ebdask.model.noise.protocol import Noise
from ebdask.options.noise import FAMILIES


def noise_of(family: str, parameters: Mapping[str, float] | None = None) -> Noise:
    """`FAMILY` in the file of that name."""
    if family not in FAMILIES:
        raise KeyError(family)
    kind: type[Noise] = import_module(f"{__name__}.{family}").FAMILY
    return kind(family, parameters or {})
