"""The attributes that say how a result was made."""

import json
from typing import Any

from mesolve import __version__
from mesolve.model.scheme import Scheme, remarks_of, system_of

FORMAT_VERSION = 1


def provenance(scheme: Scheme, solver: str, details: dict[str, Any]) -> dict[str, Any]:
    """`solver` is the public function's name. `details` holds text and numbers; None is left out."""
    system, remarks = system_of(scheme), remarks_of(scheme)
    details = details | {
        "warnings": "\n".join(remarks.warnings) or None,
        "names": json.dumps(remarks.names, ensure_ascii=False) if remarks.names else None,
    }
    return {
        "solver": solver,
        "scheme": str(scheme),
        **{f"parameter_{name}": value for name, value in system.parameters.items()},
        "start": system.state_text(system.start),
        **{name: value for name, value in details.items() if value is not None},
        "mesolve_version": __version__,
        "format_version": FORMAT_VERSION,
    }


def start_of(attrs: dict[Any, Any]) -> dict[str, int]:
    """The start counts that `provenance` recorded."""
    pairs = (item.partition("=") for item in attrs["start"].split(", "))
    return {name: int(count) for name, _, count in pairs}


def titled(id_: str, attrs: dict[Any, Any]) -> str:
    """An id, with the name that its SBML file gave it."""
    name = json.loads(attrs.get("names", "{}")).get(id_)
    return f"{id_} ({name})" if name else id_
