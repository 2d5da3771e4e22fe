"""What WKB theory cannot treat, whatever the number of species."""

from mesolve._errors import SolveError
from mesolve._kernels import Bools
from mesolve.model.system import System


def refuse_forcing(system: System) -> None:
    system.require_autonomous("wkb")
    if system.structure.resets:
        raise SolveError("wkb cannot treat a scheme with resets, which jump by any amount. Use evolve or simulate.")


def refuse_catastrophes(system: System, fires: Bools) -> None:
    """`fires` marks the reactions that ever happen."""
    for draw in system.draws:
        if draw.law == "survivors" and draw.parameter < 1 and fires[draw.reaction]:
            raise SolveError(
                f"wkb needs jumps that are small beside the population, but '{system.reaction_text(draw.reaction)}'"
                " is a catastrophe, which removes a share of it. Use solve or simulate."
            )
