"""The `[[electrode]]` tables of a pseudo-ECG, and the `[ecg]` table of the conductor that they lie in."""

from __future__ import annotations

from dataclasses import dataclass, field

from cellml_compile.tissue.configuration.geometry import Geometry
from cellml_compile.tissue.configuration.sections import Section


@dataclass(frozen=True)
class Electrode:
    name: str
    at: tuple[float, ...]
    """x, y and z."""
    where: str = field(compare=False)


@dataclass(frozen=True)
class Ecg:
    electrodes: tuple[Electrode, ...]
    conductivity: float
    thickness: float
    """Of a sheet; and of a strand, which is as wide."""

    @classmethod
    def read(cls, top: Section, geometry: Geometry) -> Ecg | None:
        electrodes, names = [], {"time"}
        for number, section in enumerate(top.tables("electrode", ("name", "at")), 1):
            if len(at := section.lengths("at")) < geometry.dimensions:
                at = geometry.point(section, "at")
            if max(map(abs, at)) > 1e9:
                raise section.fault("at", "must lie within 1e9 mm")
            if (name := section.text("name", f"electrode{number}")) in names:
                raise section.fault("name", f"is {name!r}, which another column has too")
            names.add(name)
            electrodes.append(Electrode(name, (*at, 0.0, 0.0)[:3], section.where()))
        if not electrodes:
            if "ecg" in top:
                raise top.fault("ecg", "needs an [[electrode]]")
            return None
        section = top.table("ecg", ("conductivity", "thickness"))
        return cls(
            tuple(electrodes),
            section.positive("conductivity", "S/m", "1 S/m"),
            section.positive("thickness", "mm", "1 mm"),
        )
