"""A conductivity tensor at each place of a tissue, from which a grid or a mesh makes an operator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Conductivity, Config
from cellml_compile.tissue.configuration.geometry import Shape


@dataclass(frozen=True)
class Material:
    """Its directions are those of the tissue's fibres."""

    layers: tuple[tuple[Shape, Conductivity], ...]
    """Within the tissue, each takes its place from those before. The first is the whole tissue."""
    bath: float = 0.0
    """Outside the tissue."""

    @classmethod
    def intracellular(cls, config: Config) -> Material:
        """Also that of a monodomain."""
        regions = [(each.shape, each.conductivity) for each in config.region if each.conductivity]
        return cls(((config.tissue.shape, config.tissue.conductivity), *regions))

    @classmethod
    def extracellular(cls, config: Config) -> Material:
        assert config.bidomain
        regions = [(each.shape, each.extracellular) for each in config.region if each.extracellular]
        return cls(((config.tissue.shape, config.bidomain.extracellular), *regions), config.bidomain.bath)

    @classmethod
    def spaces(cls, config: Config) -> list[Material]:
        return [cls.intracellular(config), *([cls.extracellular(config)] if config.bidomain else [])]


def in_series(spaces: Sequence[Array]) -> Array:
    """The conductivities of a monodomain in which a wave along or across the fibres is the same."""
    if len(spaces) == 1:
        return spaces[0]
    inner, outer = spaces
    return np.asarray(inner * outer / np.where(inner + outer > 0, inner + outer, 1))
