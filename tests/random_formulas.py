"""Random formulas in x, y and z, with brackets only by chance, and their values by Python itself."""

import math

_FUNCTIONS = {"ln": math.log, "abs": abs, "min": min, "max": max}
_UNARY = "exp sqrt log10 sin cos tan atan sinh cosh tanh asinh floor ceil trunc ln abs".split()  # noqa: SIM905


def plain_value(text, point):
    return float(eval(text, {**vars(math), **_FUNCTIONS}, point))


def formula(rng, depth=4):
    def part():
        text = formula(rng, depth - 1)
        return f"({text})" if rng.random() < 0.5 else text

    if depth == 0 or rng.random() < 0.1:
        return rng.choice(
            ["x", "y", "z", "x", "2.0", "3.0", "0.5", "1.0", "0.0", "1.7e-1", f"{rng.uniform(0, 9):.3f}"]
        )
    kind = rng.random()
    if kind < 0.5:
        return f"{part()} {rng.choice(['+', '-', '*', '/'] * 3 + ['**', '**', '%', '//'])} {part()}"
    if kind < 0.6:
        return f"{part()} {rng.choice(['<', '<=', '>', '>=', '==', '!=', 'and', 'or'])} {part()}"
    if kind < 0.7:
        return f"{part()} if {rng.choice(['', 'not '])}({part()}) < ({part()}) else {part()}"
    if kind < 0.77:
        return f"-{part()}"
    if kind < 0.82:
        return f"{rng.choice(['min', 'max'])}({part()}, {part()})"
    return f"{rng.choice(_UNARY)}({part()})"


def cases(rng, count):
    """Each formula with a point and its value there. Where rounding could decide that value, it is left out."""
    while count:
        text, point = formula(rng), {name: rng.uniform(-3, 3) for name in "xyz"}
        try:
            value = plain_value(text, point)
            nearby = [
                plain_value(text, {k: x * (1 + 1e-12 * rng.gauss(0, 1)) for k, x in point.items()})
                for _ in range(4)
            ]
        except (ArithmeticError, ValueError, TypeError):
            continue
        if abs(value) < 1e9 and all(math.isclose(value, other, rel_tol=1e-9) for other in nearby):
            count -= 1
            yield text, point, value
