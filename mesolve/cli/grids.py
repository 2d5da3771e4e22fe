"""Grids on the command line: `c=2,3,4`, `N=10:100:10`, `N=lin:20:200:50` and `N=log:10:1e6:50`."""

import itertools
import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import click

from mesolve._errors import NotWholeError, SchemeError
from mesolve.cli.options import COUNT, assignments, number_from, read_scheme, size_text, stacked

if TYPE_CHECKING:
    from mesolve.model.scheme import Scheme

GRID_HELP = """\b
Values:
  N=50                one value, or an expression such as d=c-1
  c=2,3,4             a list
  N=10:100:10         start:stop:step, with the stop included
  N=lin:20:200:50     50 values, evenly spaced
  N=log:50:6400:8     8 values, evenly spaced in the logarithm"""

_SPACINGS = ("lin", "log")
_MOST_VALUES = 10_000_000
_POINTS_TRIED = 2000

grid_options = stacked(
    click.option("--together", multiple=True, metavar="NAME,NAME", help="Move these parameters along one axis."),
    click.option("--workers", type=COUNT, help="How many processes to use.  [default: every core]"),
)


def load_with_grid(
    source: str, items: Iterable[str], together: Iterable[str] = (), *, has_counts: bool = False
) -> tuple["Scheme", dict[Any, list[Any]]]:
    """The scheme with the single values set, and the grid made from the rest.

    With `has_counts`, an axis named after a species, or an `n` that the scheme lacks, lists counts.
    """
    given = assignments(items)
    fixed = {name: text for name, text in given.items() if not is_axis(text)}
    axes = {name: axis_values(name, text) for name, text in given.items() if name not in fixed}
    size = size_text()
    sizes = axis_values("size", size) if size and is_axis(size) else []
    scheme = _load_at_valid_point(source, fixed, axes, sizes[0] if sizes else number_from(size))
    if size and sizes:
        # The file may have an id 'size' of its own, and then ours is the longest of size_, size__, ...
        name = max((name for name in scheme.parameters if name.rstrip("_") == "size"), key=len)
        if name in given:
            raise SchemeError(f"{name} is given twice.")
        given[name], axes[name] = size, sizes
    counts = {*scheme.species, *({"n"} - scheme.parameters.keys())} if has_counts else set()
    for name in axes:
        if given[name].startswith(_SPACINGS) and (name in counts or _must_be_whole(scheme, name, axes[name])):
            axes[name] = list(dict.fromkeys(float(round(value)) for value in axes[name]))
    return scheme, _joined(axes, together)


def is_axis(text: str) -> bool:
    return ":" in text or len(_items(text)) > 1


def axis_values(name: str, text: str) -> list[float]:
    """Lists and ranges may be mixed: `1,2,10:50:10`. A trailing comma makes a list of one value."""
    values: list[float] = []
    for item in _items(text.removesuffix(",")):
        kind, *rest = parts = item.split(":")
        if kind in _SPACINGS and len(rest) == 3:
            values += _spaced(name, kind, *(_number(name, part) for part in rest))
        elif kind not in _SPACINGS and len(parts) in (2, 3):
            values += _stepped(name, *(_number(name, part) for part in parts))
        elif not rest:
            values.append(float(_number(name, item)))
        else:
            raise SchemeError(f"cannot read {name}={item}. Write start:stop:step, or log:start:stop:count.")
    return values


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    items, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter == "," and not depth:
            items.append("")
        else:
            items[-1] += letter
    return [item.strip() for item in items]


def _number(name: str, text: str) -> Fraction:
    """Exact, so that steps of 0.1 land on 0.3 and on the stop."""
    if re.fullmatch(r"\s*-?\d{1,30}(\.\d{0,30})?([eE][-+]?\d{1,2})?\s*", text):
        return Fraction(text)
    from mpmath import mp

    from mesolve.model.expressions import check_names
    from mesolve.model.parser import parse_expression
    from mesolve.model.precise import evaluate_precisely

    node = parse_expression(text, f"the values of {name}")
    check_names(node, ())
    with mp.workdps(40):
        value = evaluate_precisely(node, {})
        if not math.isfinite(value) or (value and not float(value)):
            raise SchemeError(f"the values of {name} must be numbers from 1e-307 to 1e308 in size, not {text}.")
        return Fraction(mp.nstr(value, 35))


def _stepped(name: str, start: Fraction, stop: Fraction, step: Fraction = Fraction(1)) -> list[float]:
    if not step or (stop - start) / step < 0:
        raise SchemeError(f"{name} never gets from {float(start):g} to {float(stop):g} in steps of {float(step):g}.")
    count = _checked_count(name, math.floor((stop - start) / step + Fraction(1, 10**12)) + 1)
    scale = math.lcm(start.denominator, step.denominator)
    first, stride = int(start * scale), int(step * scale)
    return [(first + k * stride) / scale for k in range(count)]


def _spaced(name: str, kind: str, start: Fraction, stop: Fraction, count: Fraction) -> list[float]:
    if count.denominator != 1 or count < 2 or start == stop:
        raise SchemeError(f"{name}={kind}:start:stop:count needs two different ends and a whole count of 2 or more.")
    steps = _checked_count(name, int(count)) - 1
    if kind == "lin":
        return _stepped(name, start, stop, (stop - start) / steps)
    if start * stop <= 0:
        raise SchemeError(f"the ends of {name}=log:start:stop:count must have one sign, and neither may be 0.")
    low, high = math.log(abs(start)), math.log(abs(stop))
    # Twelve digits remove the rounding of exp and log, so that 100 is exactly 100.
    inner = (float(f"{math.exp(low + (high - low) * k / steps):.12g}") for k in range(1, steps))
    return [float(start), *(math.copysign(value, start) for value in inner), float(stop)]


def _checked_count(name: str, count: int) -> int:
    if count > _MOST_VALUES:
        raise SchemeError(f"{name} has more than {_MOST_VALUES:,} values. Use a larger step.")
    return count


def _load_at_valid_point(
    source: str, fixed: dict[str, str], axes: dict[str, list[float]], size: float | None
) -> "Scheme":
    """The scheme's own values of the swept names may be missing, or invalid beside the fixed ones."""
    try:
        return read_scheme(source, fixed, size)
    except SchemeError as error:
        fault = error
    diagonal = zip(*axes.values(), strict=False)
    points = itertools.islice(itertools.chain(diagonal, itertools.product(*axes.values())), _POINTS_TRIED)
    for k, point in enumerate(points):
        try:
            return read_scheme(source, {**fixed, **dict(zip(axes, point, strict=True))}, size)
        except SchemeError as error:
            fault = fault if k else error
            if not isinstance(error, NotWholeError) and k >= 20:
                break
    raise fault


def _must_be_whole(scheme: "Scheme", name: str, values: list[float]) -> bool:
    """Whether the scheme refuses one of the values, and takes the nearest whole number but nothing close to that."""

    def takes(value: float) -> bool:
        try:
            scheme.with_values(**{name: value})
        except SchemeError:
            return False
        return True

    fractional = [value for value in values if value % 1]
    return any(
        takes(round(value)) and not any(map(takes, (value, round(value) - 0.0123, round(value) + 0.0123)))
        for value in fractional[:: max(1, len(fractional) // 20)]
    )


def _joined(axes: dict[str, list[float]], together: Iterable[str]) -> dict[Any, list[Any]]:
    groups: dict[str, tuple[str, ...]] = {}
    for text in together:
        group = tuple(name.strip() for name in text.split(","))
        for name in group:
            if name not in axes or name in groups:
                raise SchemeError(f"--together {text}: {name} must have a list of values, and be named only once.")
            groups[name] = group
        if len({len(axes[name]) for name in group}) > 1:
            lengths = ", ".join(f"{name} has {len(axes[name])}" for name in group)
            raise SchemeError(f"--together {text} needs as many values of each, but {lengths}.")
    grid: dict[Any, list[Any]] = {}
    for name, values in axes.items():
        if name in groups:
            grid[groups[name]] = list(zip(*(axes[member] for member in groups[name]), strict=True))
        else:
            grid[name] = values
    return grid
