"""The pseudo-ECG: the potential that the tissue's currents make in an unbounded, uniform conductor.

    phi = 1 / (4 pi sigma_b) * integral of div(sigma grad V) / r

As the operator is symmetric, it can act on 1 / r in place of V. That is done once, and leaves a weight for each node.
"""

from __future__ import annotations

import math

import numpy as np

from cellml_compile.runtime.arrays import Array
from cellml_compile.tissue.configuration.config import Config
from cellml_compile.tissue.configuration.electrodes import Electrode
from cellml_compile.tissue.loop import Loop

_WEIGHT_BITS = 42
"""A lead's weights are scaled so that their sizes sum to under this power of 2. The loop rounds each term to a whole
number, so its sums are exact for potentials of up to 2048 mV."""
_SELF = {1: 0.25, 2: 0.5 / math.sqrt(math.pi), 3: (2 / 3) * (0.75 / math.pi) ** (1 / 3)}
"""By dimensions, and in node widths: the distance whose inverse is the mean of 1 / r around a node. A line has none."""


class Leads:
    """Gives a loop the weights of each electrode. Collective."""

    def __init__(self, config: Config, loop: Loop) -> None:
        electrodes = config.ecg.electrodes if config.ecg else ()
        self.labels = [each.name for each in electrodes]
        self.cautions: list[str] = []
        self._config, self._loop, self._scales = config, loop, np.ones(len(electrodes))
        weights = np.empty((len(electrodes), len(loop.domain.nodes)))
        for index, electrode in enumerate(electrodes):
            weights[index] = self._weights(electrode)
            self._scales[index] = self._scale(weights[index])
            weights[index] *= self._scales[index]
        loop.set_leads(weights)

    def _weights(self, electrode: Electrode) -> Array:
        config, domain = self._config, self._loop.domain
        assert config.ecg
        dimensions, volumes = config.geometry.element_dimensions, domain.volumes()[domain.nodes]
        distances = np.sqrt(np.square(domain.points(domain.nodes) - electrode.at).sum(axis=1))
        widths = volumes ** (1 / dimensions)
        if any(domain.ranks.everyones(bool(np.any(distances < 0.999 * widths)))):
            self.cautions.append(
                f"{electrode.where} is nearer to the tissue than its nodes are to each other, so the size of its "
                "signal depends on the spacing\n  Move it away. Above a sheet or a strand, give it a z too."
            )
        kernel, image = domain.new_field(), domain.new_field()
        domain.own(kernel)[domain.nodes] = 1 / np.maximum(distances, _SELF[dimensions] * widths)
        domain.exchange(kernel)
        self._loop.subtract_diffusion(kernel, image, 0.0)
        factor = config.tissue.capacitance_per_volume * config.ecg.thickness ** (3 - dimensions)
        return -factor / (4 * math.pi * config.ecg.conductivity) * volumes * domain.own(image)[domain.nodes]

    def _scale(self, weights: Array) -> float:
        """A power of 2, found with no sum that depends on the ranks."""
        ranks, sizes = self._loop.domain.ranks, np.abs(weights)
        unit = max(ranks.everyones(sizes.max(initial=0))) / 2**16
        total = unit * sum(ranks.everyones(np.ceil(sizes / unit).sum())) if unit else 1.0
        return math.ldexp(1, _WEIGHT_BITS - math.frexp(total)[1])

    def potentials(self, sums: list[Array]) -> Array:
        """In mV, from each rank's sums."""
        potentials: Array = np.sum(sums, axis=0) / self._scales
        return potentials
