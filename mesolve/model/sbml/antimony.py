"""Turn Antimony, the language of Tellurium, into SBML, with the `antimony` package."""

import re
import threading

import antimony

from mesolve._errors import SchemeError

# The library keeps what it has loaded in global state.
_LOCK = threading.Lock()
_IMPORT = re.compile(r'\bimport\s*"')
_COMMENT = re.compile(r'"[^"\n]*"|(//[^\n]*|#[^\n]*|/\*.*?(?:\*/|\Z))', re.DOTALL)


def antimony_to_sbml(text: str, origin: str) -> str:
    """The main model, with any submodels flattened into it."""
    text = re.sub("\r\n?", "\n", text)
    if _IMPORT.search(_COMMENT.sub(lambda found: " " if found[1] else found[0], text)):
        raise SchemeError(f"{origin} imports another file, and only the one given is read. Paste that model in.")
    if "\0" in text:  # the library would read only as far as that
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SchemeError(f"{origin}, line {line}: unexpected character U+0000. Is the file damaged?")
    with _LOCK:
        try:
            if antimony.loadAntimonyString(text + "\n") < 0:
                raise SchemeError(f"{origin} is not valid Antimony: {_last_error()[:400]}")
            return str(antimony.getSBMLString(antimony.getMainModuleName()))
        finally:
            antimony.clearPreviousLoads()


def _last_error() -> str:
    """The message may quote one byte of a longer character."""
    try:
        return str(antimony.getLastError())
    except UnicodeDecodeError as error:
        return f"its names must be in ASCII. {error.object.decode(errors='replace')}"
