"""The `mesolve` command: its verbs, and its exit codes."""

import atexit
import gc
import importlib
import itertools
import os
import pkgutil
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import click

from mesolve import __version__
from mesolve._errors import Error, SchemeError, SchemeWarning, SolveError
from mesolve._ranks import is_first_rank, shared_communicator, use_communicator
from mesolve.cli import verbs

BAD_INPUT, NOT_SOLVED, INTERRUPTED = 2, 3, 130
_PETSC_OPTION = re.compile(r"-(eps|st|bv|ds|ksp|pc|sub|mg|mat|vec|log|options|memory)_\w+$")
# Python's names for two of the verbs, which messages and result files also use.
_ALIASES = {"quasi_stationary": "qsd", "first_passage": "passage"}
_SWEEPING_VERBS = ("sweep", "compare", "asymptotics")
_SHARED_VERBS = ("solve", "stationary", "qsd", "passage", "outcomes", "paths", *_ALIASES)
_SCHEME_HELP = (
    "SCHEME is a scheme, SBML or Antimony file, or a name from 'mesolve schemes'. "
    "NAME=VALUE replaces one of its definitions."
)


class _Verbs(click.Group):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return super().get_command(ctx, _ALIASES.get(cmd_name.replace("-", "_"), cmd_name))


@click.group(
    cls=_Verbs, epilog=_SCHEME_HELP, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="mesolve")
def program() -> None:
    """Solve master equations exactly.

    \b
      mesolve VERB SCHEME [NAME=VALUE]... [OPTIONS]
      mesolve solve theta-logistic N=1000 c=3 -o result.nc --plot result.png
    """


for _module in pkgutil.iter_modules(verbs.__path__):
    for _verb in importlib.import_module(f"{verbs.__name__}.{_module.name}").VERBS:
        if any(parameter.name == "source" for parameter in _verb.params):
            _verb.epilog = f"{_SCHEME_HELP}\n\n{_verb.epilog or ''}".strip()
        program.add_command(_verb)


def main(arguments: list[str] | None = None) -> None:
    """Run a verb and exit. Errors that mesolve expects get a message and no traceback."""
    if arguments is None:
        arguments = sys.argv[1:]
        _prepare_process()
    with ExitStack() as context:
        status = _run(arguments, context)
    sys.exit(status or 0)


def _run(arguments: list[str], context: ExitStack) -> int | None:
    """The choice of ranks goes into `context`, since it also settles who prints an error."""
    status: int | None
    try:
        with _printing_warnings(), _with_other_ranks(arguments, context):
            status = program.main(_without_petsc_options(arguments), prog_name="mesolve", standalone_mode=False)
    except click.ClickException as error:
        if is_first_rank():
            error.show()
            if isinstance(error, click.NoSuchOption) and not error.possibilities:
                click.echo("To set a parameter, write NAME=VALUE with no dashes.", err=True)
        status = error.exit_code
    except click.Abort:
        status = _fail("interrupted", INTERRUPTED)
    except Error as error:
        status = _fail(_with_flags(str(error)), BAD_INPUT if isinstance(error, SchemeError) else NOT_SOLVED)
    except MemoryError:
        status = _fail("out of memory. Use --bounds to solve a smaller chain.", NOT_SOLVED)
    return status


@contextmanager
def _printing_warnings() -> Iterator[None]:
    """Print each `SchemeWarning` once, with no line of Python."""
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if not issubclass(category, SchemeWarning):
            usual(message, category, *place, **options)
        elif is_first_rank() and str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings(action="always", category=SchemeWarning):
        warnings.showwarning = show
        yield


def _with_other_ranks(arguments: list[str], context: ExitStack) -> AbstractContextManager[None]:
    """Ranks share a verb that can be shared, if they were given the same command in the same folder.

    An error in a solve on one rank, however early, must then reach those that wait for it.
    """
    verb = next(iter(arguments), "").replace("-", "_")
    comm = shared_communicator() if verb in (*_SHARED_VERBS, *_SWEEPING_VERBS) else None
    if comm is not None and len(set(comm.allgather((os.getcwd(), *arguments)))) > 1:
        comm = None
    context.enter_context(use_communicator(comm))
    if comm is None or verb in _SWEEPING_VERBS:
        return nullcontext()
    from mesolve.linalg.mpi import current_communicator

    return current_communicator().collective()


def _prepare_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # xarray imports Dask wherever it finds it, which takes longer than most solves. No verb uses it.
    for name in ("dask", "distributed"):
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]
    # Importing makes a million lasting objects, which the collector would scan again and again, and at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    sys.unraisablehook = _stop_if_interrupted


def _stop_if_interrupted(ignored: "sys.UnraisableHookArgs") -> None:
    """A Ctrl-C while a kernel compiles lands in a callback from LLVM, where Python would print it and carry on."""
    if not issubclass(ignored.exc_type, KeyboardInterrupt):
        sys.__unraisablehook__(ignored)
        return
    click.echo(err=True)
    os._exit(_fail("interrupted", INTERRUPTED))


def _without_petsc_options(arguments: list[str]) -> list[str]:
    """Move options such as `-eps_view` or `-ksp_type gmres` to PETSC_OPTIONS, where PETSc reads them."""
    kept: list[str] = []
    moved: list[str] = []
    for previous, argument in itertools.pairwise(["", *arguments]):
        # Before the verb and the scheme have been named, a word is one of those and not an option's value.
        is_value = _PETSC_OPTION.match(previous) and len(kept) >= 2 and argument[:1] != "-" and "=" not in argument
        (moved if is_value or _PETSC_OPTION.match(argument) else kept).append(argument)
    if moved:
        from mesolve.linalg import petsc

        if not petsc.is_installed():
            raise SolveError(f"{moved[0]} is for PETSc and SLEPc, which are not installed. {petsc.HOW_TO_INSTALL}")
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *moved]).strip()
    return kept


def _with_flags(message: str) -> str:
    """Spell the library's advice as it is typed here. Later lines may quote the user's own text."""
    first, newline, rest = message.partition("\n")
    first = re.sub(r'\b(method|engine)="(\w+)"', r"--\1 \2", first)
    first = re.sub(r'\bkind="([\w-]+)"', r"--kind \1", first)
    first = re.sub(r"\bcolumns=\{'([^']*)': (?:'([^']*)'|None)\}", lambda m: f"--columns '{m[1]}={m[2] or '-'}'", first)
    return re.sub(r"\b(columns|bounds|cover|period)=(?=[ .,])", r"--\1", first) + newline + rest


def _fail(message: str, status: int) -> int:
    if is_first_rank():
        click.echo(f"Error: {message}", err=True)
    return status
