"""Rules for definitions of units, and for references to them."""

from __future__ import annotations

from cellml_compile.cellml.rules.context import ComponentScope, File, by_name
from cellml_compile.cellml.rules.cycles import cycles
from cellml_compile.cellml.rules.grammar import INTEGER, REAL
from cellml_compile.cellml.xmltree import Element

_STANDARD_2 = frozenset(
    """ampere becquerel candela coulomb dimensionless farad gram gray henry hertz joule katal kelvin kilogram
    litre lumen lux metre mole newton ohm pascal radian second siemens sievert steradian tesla volt watt
    weber""".split()  # noqa: SIM905
)
_STANDARD_1 = _STANDARD_2 | {"celsius", "liter", "meter"}
_STANDARD = {"1.0": _STANDARD_1, "1.1": _STANDARD_1, "2.0": _STANDARD_2}
_SHARED_PREFIXES = frozenset(
    """yotta zetta exa peta tera giga mega kilo hecto deci centi milli micro nano pico femto atto zepto
    yocto""".split()  # noqa: SIM905
)


def check(file: File) -> None:
    _check_scope(file, None, file.find(file.root, "units"), file.find(file.root, "import", "units"))
    if file.version != "2.0":
        for component in file.own_components:
            _check_scope(file, component, file.find(component.element, "units"), [])


def check_units_name(
    file: File, component: ComponentScope | None, element: Element, name: str | None
) -> None:
    """`name` must be that of standard units, or be defined in the model or in `component`."""
    scopes = (_STANDARD[file.version], file.units, component.units if component else {})
    if name is not None and not any(name in scope for scope in scopes):
        hint = file.suggest(name, *scopes) or "Define them with a <units> element in the model."
        file.error(element, f'the units "{name}" are not defined', hint)


def _check_scope(
    file: File, component: ComponentScope | None, own: list[Element], imported: list[Element]
) -> None:
    for units, line in file.repeats((each.get("name"), each) for each in own + imported):
        message = f"the units {units.get('name')} are already defined on line {line}"
        file.error(units, message, "Delete or rename one of them.")
    for units in own + imported:
        if units.get("name") in _STANDARD[file.version]:
            message = f"{units.get('name')} is the name of standard units, which may not be redefined"
            file.error(units, message, "Delete this definition, or rename it.")
    for units in own:
        factors = file.find(units, "unit")
        if file.version != "2.0":
            _check_base_units(file, units, bool(factors))
        for unit in factors:
            check_units_name(file, component, unit, unit.get("units"))
            _check_prefix(file, unit)
            if file.version != "2.0":
                _check_offset(file, unit, len(factors))
    uses = {
        name: [(unit.get("units", ""), unit) for unit in file.find(units, "unit")]
        for name, units in by_name(own).items()
        if name not in _STANDARD[file.version]
    }
    for unit, cycle in cycles(uses):
        file.error(unit, f"units are defined in terms of themselves: {cycle}")


def _check_base_units(file: File, units: Element, has_factors: bool) -> None:
    name, base = units.get("name", ""), units.get("base_units", "no")
    if base == "yes" and has_factors:
        file.error(units, f"the base units {name} may not hold a <unit>", 'Delete base_units="yes".')
    elif base == "no" and not has_factors:
        file.error(units, f"the units {name} have no definition", 'Add a <unit>, or base_units="yes".')


def _check_prefix(file: File, unit: Element) -> None:
    prefix = unit.get("prefix")
    prefixes = _SHARED_PREFIXES | {"deca" if file.version == "2.0" else "deka"}
    if prefix is not None and prefix not in prefixes and not INTEGER.fullmatch(prefix):
        hint = file.suggest(prefix, prefixes) or "Use a name such as milli, or a power of ten such as -3."
        file.error(
            unit, f'prefix="{prefix}" is neither an integer nor a prefix of CellML {file.version}', hint
        )


def _check_offset(file: File, unit: Element, factors: int) -> None:
    offset, exponent = unit.get("offset", "0"), unit.get("exponent", "1")
    if not REAL.fullmatch(offset) or float(offset) == 0:
        return
    if factors > 1:
        file.error(unit, "a <unit> with an offset must be the only one in its <units>")
    if REAL.fullmatch(exponent) and float(exponent) != 1:
        file.error(unit, "a <unit> with an offset must have an exponent of 1")
