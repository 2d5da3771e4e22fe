"""Arguments and options that several verbs share."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import click

from mesolve._errors import SchemeError

if TYPE_CHECKING:
    from mesolve.model.scheme import Scheme

_Command = TypeVar("_Command", bound=Callable[..., Any])


def stacked(*decorators: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    """Several click decorators as one, in the order of the help text."""

    def decorate(command: _Command) -> _Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def assignments(items: Iterable[str]) -> dict[str, str]:
    """NAME=VALUE arguments, by name."""
    values: dict[str, str] = {}
    for item in items:
        name, sign, value = (part.strip() for part in item.partition("="))
        if not (name and sign and value):
            raise SchemeError(f"expected NAME=VALUE with no spaces, such as N=1000, not '{item}'.")
        if name in values:
            raise SchemeError(f"{name} is given twice.")
        values[name] = value
    return values


def load_scheme(source: str, values: Iterable[str]) -> "Scheme":
    if "=" in source and not os.path.exists(os.path.expanduser(source)) and source.partition("=")[0].isidentifier():
        raise SchemeError(f"name the scheme first, and then values such as {source[:60]}.")
    chosen = assignments(values)
    for name, value in chosen.items():
        if re.fullmatch(r"(lin:|log:)?[-+.\deE]+[,:][-+.\deE,:]*", value):
            raise SchemeError(
                f"{name}={value[:60]} is a list of values, which only sweep, compare and asymptotics take. "
                "Decimals take a point, and thousands no separator."
            )
    return read_scheme(source, chosen, number_from(size_text()))


def read_scheme(source: str, values: Mapping[str, float | str], size: float | None) -> "Scheme":
    from mesolve.model.files import read_model
    from mesolve.model.scheme import announced

    return announced(read_model(source, values, size))


def size_text() -> str | None:
    """What --size was given. It belongs to the scheme's arguments, so the verbs do not see it."""
    context = click.get_current_context(silent=True)
    return context.meta.get("size") if context else None


def number_from(size: str | None) -> float | None:
    try:
        return None if size is None else float(size)
    except ValueError:
        raise SchemeError(f"--size takes a number, such as 100 or 6.022e14, not {size!r:.60}.") from None


class _Count(click.ParamType):  # type: ignore[type-arg]
    """A whole number, which may be written 1e6."""

    name = "count"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            if float(value).is_integer():
                return int(float(value))
        except ValueError:
            pass
        self.fail(f"'{value}' is not a whole number.", param, ctx)


COUNT = _Count()


def _counts(context: click.Context, option: click.Parameter, items: tuple[str, ...]) -> dict[str, int] | None:
    parts = [part for item in items for part in item.split(",")]
    if wrong := [part for part in parts if "=" not in part]:
        raise click.BadParameter(f"expected SPECIES=COUNT, such as A=500, not '{wrong[0]}'.", context, option)
    pairs = assignments(parts)
    return {name: COUNT.convert(value, option, context) for name, value in pairs.items()} or None


def _counts_option(name: str, text: str) -> Callable[[Any], Any]:
    return click.option(name, multiple=True, callback=_counts, metavar="SPECIES=COUNT", help=text)


def _number_or_text(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that the user set, so that the library's own defaults apply to the rest."""
    return {name: value for name, value in options.items() if value is not None}


scheme_arguments = stacked(
    click.argument("source", metavar="SCHEME"),
    click.argument("values", nargs=-1, metavar="[NAME=VALUE]..."),
    click.option(
        "--size",
        metavar="NUMBER",
        expose_value=False,
        callback=lambda context, _, text: context.meta.update(size=text),
        help="For SBML and Antimony: the individuals in one unit of amount.",
    ),
)
until_option = click.option("--until", metavar="CONDITION", help="The states that end the process, such as 'I == 0'.")
cover_option = _counts_option("--cover", "Hold accurate values at least this far.")
bounds_option = _counts_option("--bounds", "Solve the finite chain with this reflecting wall.")
max_states_option = click.option("--max-states", type=COUNT, help="Refuse a larger state space.")
layout_option = click.option(
    "--layout", type=click.Choice(["grid", "states"]), help="A dimension for each species, or one list of states."
)
relaxation_option = click.option("--relaxation", is_flag=True, default=None, help="Also find the relaxation time.")
digits_option = click.option("--digits", type=COUNT, help="Find so many significant digits, up to 1000.")
period_option = click.option(
    "--period",
    callback=lambda context, option, text: _number_or_text(text),
    metavar="TIME",
    help="For rates that repeat in t: their period, such as 365 or '2*pi/w'.",
)
sensitivity_option = click.option(
    "--sensitivity",
    multiple=True,
    callback=lambda context, option, names: ",".join(names) or None,
    metavar="NAMES",
    help="Also find d ln(value) / d ln(parameter) for these parameters, such as N,mu.",
)
solver_options = stacked(
    click.option("--rtol", type=float, help="Relative accuracy of every number.  [default: 1e-10]"),
    cover_option,
    bounds_option,
    click.option("--engine", type=click.Choice(["auto", "petsc", "scipy"]), help="Who finds eigenvalues."),
    click.option("--method", type=click.Choice(["auto", "direct", "iterative"]), help="How linear systems are solved."),
    max_states_option,
)
