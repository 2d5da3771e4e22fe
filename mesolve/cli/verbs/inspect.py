"""The verbs that solve nothing: show, schemes and plot."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mesolve.cli.options import load_scheme, scheme_arguments, until_option
from mesolve.cli.output import aligned, check_destinations, picture_format, save_picture

if TYPE_CHECKING:
    from mesolve.model.system import System

# More fixed points of one kind than this are taken for a line or a plane of them.
_CONTINUUM = 12

_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@click.command()
@scheme_arguments
@until_option
@_json_option
def show(source: str, values: tuple[str, ...], until: str | None, as_json: bool) -> None:
    """Print a scheme as it was understood.

    That is its text, each reaction's propensity, the mean-field equation, and its fixed points.
    """
    from mesolve.model.scheme import system_of, with_until

    scheme = with_until(load_scheme(source, values), until)
    facts = _facts(system_of(scheme))
    if as_json:
        click.echo(json.dumps({"scheme": str(scheme), **facts}, indent=2))
    else:
        click.echo(f"{str(scheme).strip()}\n\n{_report(facts)}")


def _facts(system: "System") -> dict[str, Any]:
    from mesolve.model import description
    from mesolve.model.expressions import to_text
    from mesolve.model.meanfield import MeanField

    points = None if system.structure.time_dependent else MeanField(system).fixed_points()
    return {
        "parameters": system.parameters,
        "start": dict(zip(system.species, system.start.tolist(), strict=True)),
        "until": to_text(system.structure.until),
        "conserved": description.conservation_texts(system),
        "reactions": [
            {"reaction": description.reaction_text(system, r), "propensity": description.propensity_text(system, r)}
            for r in range(len(system.changes))
        ],
        "mean_field": [description.mean_field_text(system, s) for s in range(len(system.species))],
        "fixed_points": points
        and [
            {"counts": dict(zip(system.species, p.counts.tolist(), strict=True)), "stability": p.stability}
            for p in points
        ],
    }


def _report(facts: dict[str, Any]) -> str:
    sections = {
        "Parameters": _listed(facts["parameters"], 10),
        "Start": _listed(facts["start"], 16),
        "Ends when": facts["until"],
        "Conserved": "\n".join(facts["conserved"]),
        "Propensities": aligned([[row["reaction"], row["propensity"]] for row in facts["reactions"]]),
        "Mean field": "\n".join(facts["mean_field"]),
        "Fixed points": _fixed_point_lines(facts["fixed_points"]),
    }
    return "\n".join(f"{title}\n  " + body.replace("\n", "\n  ") for title, body in sections.items() if body)


def _listed(values: dict[str, float], digits: int) -> str:
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items())


def _fixed_point_lines(points: list[dict[str, Any]] | None) -> str:
    if points is None:
        return "not sought, since the scheme depends on the time"
    rows = [[_listed(point["counts"], 7), point["stability"]] for point in points]
    for kind in dict.fromkeys(point["stability"] for point in points):
        if len(alike := [row for row in rows if row[1] == kind]) > _CONTINUUM:
            rows = [row for row in rows if row[1] != kind] + [[f"a continuum that includes {alike[0][0]}", kind]]
    return aligned(rows) if rows else "none"


@click.command()
@_json_option
def schemes(as_json: bool) -> None:
    """List the built-in schemes."""
    from mesolve.model.files import built_in_schemes

    titles = {
        name: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for name, path in built_in_schemes().items()
    }
    click.echo(json.dumps(titles, indent=2) if as_json else aligned([list(item) for item in titles.items()]))


@click.command()
@click.argument("result", metavar="RESULT.nc")
@click.option(
    "-o", "--output", "--plot", "picture", metavar="FILE.png", help="Where to save it.  [default: RESULT.png]"
)
def plot(result: str, picture: str | None) -> None:
    """Draw a saved result as PNG, PDF or SVG."""
    from mesolve.results.netcdf import read_result

    dataset = read_result(result)
    picture = picture or str(Path(result).with_suffix(".png"))
    check_destinations([picture], result)
    picture_format(picture)
    save_picture(dataset, picture)
    click.echo(f"Wrote {picture}")


VERBS = [show, schemes, plot]
