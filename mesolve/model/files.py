"""Find a scheme by name or path, and decode it however it was saved."""

import codecs
import importlib
import numbers
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from mesolve._errors import SchemeError
from mesolve.model.limits import MAX_TEXT_BYTES
from mesolve.model.places import suggestion
from mesolve.model.scheme import Scheme, Value, announced, from_text

_PACKAGE = Path(__file__).parent.parent
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_ANTIMONY_SUFFIXES = (".ant", ".antimony")
MAX_SBML_BYTES = 10_000_000
# In any of these encodings, XML opens with '<' after a mark and blanks. A scheme never does.
_XML_START = re.compile(rb"[\xef\xbb\xbf\xfe\xff\0\s]*<\0*[?!A-Za-z]")
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]{1,200}encoding\s*=\s*["']([\w.-]+)["']""")


def built_in_schemes() -> dict[str, Path]:
    """They ship inside the package; in a checkout they lie beside it."""
    folder = _PACKAGE / "schemes" if (_PACKAGE / "schemes").is_dir() else _PACKAGE.parent / "schemes"
    return {path.stem: path for path in sorted(folder.glob("*.scheme"), key=lambda path: path.stem)}


def load(source: str | os.PathLike[str], /, **values: Value) -> Scheme:
    """Read a built-in scheme by name, or a scheme, SBML or Antimony file by path. `values` replace its definitions."""
    return announced(read_model(source, values))


def from_sbml(path: str | os.PathLike[str], /, *, size: float | None = None, **values: Value) -> Scheme:
    """Read an SBML or Antimony file in which one unit of amount is `size` individuals.

    Counts are `size` times the file's amounts, and propensities `size` times its kinetic laws, so the file's rate
    equations are the limit of a large size. Start counts are rounded. `size` is a parameter of the scheme, called
    `size_` if the file has that id already. With no size, the amounts must be counts. `values` are as for `load`.
    """
    return announced(read_model(path, values, size))


def read_model(source: str | os.PathLike[str], values: Mapping[str, Value], size: float | None = None) -> Scheme:
    if not isinstance(source, str | os.PathLike):
        raise SchemeError(f"load takes a built-in scheme's name or a path, not {type(source).__name__}.")
    if size is not None and not (isinstance(size, numbers.Real) and 0 < size < 1e300):
        raise SchemeError(f"size must be a positive number, not {size!r:.60}.")
    origin = os.fspath(source)
    path = built_in_schemes().get(source) if isinstance(source, str) else None
    content = _read(path or Path(origin), origin)
    if _XML_START.match(content):
        return _from_sbml(content, origin, values, size)
    if len(content) > MAX_TEXT_BYTES:
        raise SchemeError(f"{origin} is too large: a scheme file may be at most {MAX_TEXT_BYTES:,} bytes.")
    if origin.lower().endswith(_ANTIMONY_SUFFIXES):
        return _from_antimony(decode(content, origin), origin, values, size)
    if size is not None:
        raise SchemeError(
            f"a size is for SBML and Antimony (.ant) files, and {origin} is a scheme, which is in counts."
        )
    return from_text(decode(content, origin), origin, values)


def _require(module: str, package: str, origin: str, language: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise SchemeError(
            f"{origin} is {language}, and reading it needs mesolve's 'sbml' extra ({error}). "
            f"Install that with: pip install {package}"
        ) from None


def _from_sbml(content: bytes, origin: str, values: Mapping[str, Value], size: float | None) -> Scheme:
    if len(content) > MAX_SBML_BYTES:
        raise SchemeError(f"{origin} is too large: an SBML file may be at most {MAX_SBML_BYTES:,} bytes.")
    _require("libsbml", "python-libsbml", origin, "SBML")
    from mesolve.model.sbml.reader import read_sbml

    return read_sbml(_decode_xml(content, origin), origin, values, size)


def _from_antimony(text: str, origin: str, values: Mapping[str, Value], size: float | None) -> Scheme:
    for module in ("libsbml", "antimony"):
        _require(module, "python-libsbml antimony", origin, "Antimony")
    from mesolve.model.sbml.antimony import antimony_to_sbml
    from mesolve.model.sbml.reader import read_sbml

    return read_sbml(antimony_to_sbml(text, origin), f"{origin} as SBML", values, size, from_antimony=True)


def _decode_xml(content: bytes, origin: str) -> str:
    """An editor that re-encodes a file leaves its declaration alone, so the declared encoding is only a guess."""
    if declared := _XML_ENCODING.match(content):
        with suppress(LookupError, ValueError):
            if (text := content.decode(declared[1].decode())).lstrip().startswith("<?xml"):
                return text
    return decode(content, origin)


def _read(path: Path, origin: str) -> bytes:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(MAX_SBML_BYTES + 1)
    except (OSError, ValueError) as error:
        raise _unreadable(path, origin, error) from None
    if content.startswith(_NETCDF_MARKS):
        raise SchemeError(f"{origin} is a NetCDF file, not a scheme. A result's scheme is in its 'scheme' attribute.")
    return content


def _unreadable(path: Path, origin: str, error: Exception) -> SchemeError:
    if "@" in origin and ("->" in origin or "=>" in origin):
        return SchemeError("this is a scheme's text, not a name or a path. Save it to a file, or use mesolve.parse.")
    if isinstance(error, FileNotFoundError):
        known = [*built_in_schemes(), *map(str, path.parent.glob("*.scheme"))]
        meant = path.stem if path.stem in known else origin
        return SchemeError(f"no built-in scheme or file is called '{origin}'. {suggestion(meant, known)}")
    return SchemeError(f"cannot read {origin[:200]}: {getattr(error, 'strerror', None) or error}.")


def decode(content: bytes, origin: str) -> str:
    encodings = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    # Every ASCII character of UTF-16 has a zero byte. A stray one is only damage.
    if not encodings and content.count(0) > len(content) / 20:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            # Old editors close a file with Ctrl-Z.
            return content.decode(encoding).removesuffix("\x1a")
        except UnicodeDecodeError:
            continue
    raise SchemeError(f"{origin} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
