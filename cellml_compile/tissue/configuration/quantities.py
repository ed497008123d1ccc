"""Reads quantities such as "1.75 mS/cm"."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from decimal import Decimal

_PREFIXES = {"": 0, "k": 3, "d": -1, "c": -2, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12}
_BASES = {
    "m": {"m": 1},
    "s": {"s": 1},
    "A": {"A": 1},
    "V": {"V": 1},
    "S": {"A": 1, "V": -1},
    "F": {"A": 1, "V": -1, "s": 1},
    "deg": {"deg": 1},
    "°": {"deg": 1},
    "%": {"%": 1},
}
_NUMBER = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?)\s*(.*?)\s*", re.DOTALL)
_FACTOR = re.compile(r"\s*([/*·]?)\s*([^\s\d/*·^+-]+)(?:(?:\^|\*\*)?([-+]?\d))?")


def _reduced(units: str) -> tuple[dict[str, int], int]:
    """The exponents of the base units, and the power of ten."""
    dimension: Counter[str] = Counter()
    decades, at = 0, 1 if units.startswith("1/") else 0
    while at < len(units):
        if not (match := _FACTOR.match(units, at)):
            raise ValueError(f"cannot read the units {units!r}")
        operator, word, exponent = match.groups()
        prefix, base = ("", word) if word in _BASES else (word[0], word[1:])
        if prefix not in _PREFIXES or base not in _BASES:
            raise ValueError(f"{word!r} is no unit: use m, s, V, A, S or F, with a prefix such as m or u")
        power = int(exponent or 1) * (-1 if operator == "/" else 1)
        dimension.update({name: power * own for name, own in _BASES[base].items()})
        decades, at = decades + power * _PREFIXES[prefix], match.end()
    return {name: power for name, power in dimension.items() if power}, decades


def convert(given: object, *choices: str) -> tuple[float, str]:
    """The value in the first of the units that fits, and those units. A fault is a `ValueError`."""
    if isinstance(given, (int, float)) and not isinstance(given, bool):
        given = str(given)
    text = unicodedata.normalize("NFKC", given).replace("−", "-") if isinstance(given, str) else ""
    if not (match := _NUMBER.fullmatch(text)):
        raise ValueError(f'it must be a number and its units, as in "1 {choices[0]}"')
    number, units = match.groups()
    if re.match(r"[,'_]?\d", units) and not units.startswith("1/"):
        raise ValueError("write the number with a decimal point, and with no mark between thousands")
    if not units:
        if Decimal(number) == 0:
            return 0.0, choices[0]
        raise ValueError(f'it needs its units, as in "{number} {choices[0]}"')
    dimension, decades = _reduced(units)
    for choice in choices:
        wanted, own_decades = _reduced(choice)
        if wanted == dimension:
            if not math.isfinite(value := float(Decimal(number).scaleb(decades - own_decades))):
                raise ValueError("it is too large")
            return value, choice
    raise ValueError(f"{units} cannot be converted to {' or '.join(choices)}")
