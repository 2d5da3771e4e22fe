"""The verb that writes a scheme as SBML."""

import click

from mesolve._errors import SchemeError
from mesolve._files import replacing
from mesolve.cli.options import load_scheme, scheme_arguments, until_option
from mesolve.cli.output import check_destinations


@click.command()
@scheme_arguments
@until_option
@click.option("-o", "--output", "path", metavar="FILE.xml", help="Save the model here instead of printing it.")
def export(source: str, values: tuple[str, ...], until: str | None, path: str | None) -> None:
    """Write a scheme as SBML Level 3."""
    from mesolve.model.sbml.export import to_sbml
    from mesolve.model.scheme import with_until

    check_destinations([path], source)
    if path and path.lower().endswith((".scheme", ".nc")):
        raise SchemeError(f"export writes SBML, so it cannot write {path}. Choose a name that ends in .xml.")
    text = to_sbml(with_until(load_scheme(source, values), until))
    if path:
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    else:
        click.echo(text, nl=False)


VERBS = [export]
