"""Make a table of any source of data. A file's rows keep the numbers that an editor or a spreadsheet shows."""

import csv
import io
import math
import os
import re
from collections import UserList
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mesolve._errors import SchemeError
from mesolve.model.files import decode
from mesolve.studies.data.columns import HIT, PASSAGE, ColumnNames

MAX_ROWS, MAX_BYTES, MAX_WORKBOOK_BYTES = 10_000_000, 500_000_000, 50_000_000
_LINES_SEARCHED = 200
# A spreadsheet's error, such as #N/A, is a value that must not vanish as a comment.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf'[ \t"]*({_HASH}|%|//|```)')
_TRAILING_COMMENT = re.compile(rf'[ \t]{_HASH}(?!\d)[^"\n]*$', re.MULTILINE)
# None stands for any run of blanks.
_SEPARATORS = ("\t", ";", ",", "|", None)
_NUMBER = re.compile(r"""['"\s]*[-+−]?([.,]?\d[\d.,'’\s]*([eEdD][-+]?\d+)?|nan|inf)['"\s]*""", re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^\n,;\t])"(?![,;\t\n])(?:[^"\n]|""){0,999}\n(?:[^"]|""){0,999}"(?![^\r\n,;\t]).*')
_NETCDF, _WORKBOOK = (b"\x89HDF", b"CDF"), (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def origin_of(data: Any) -> str:
    return os.fspath(data) if isinstance(data, str | os.PathLike) else "the data"


def content_of(data: Any) -> Any:
    """A file's bytes, a table in memory, or a list of tables, each of which is a run."""
    if isinstance(data, list | tuple | UserList):
        if not data or not all(isinstance(run, Mapping | pd.DataFrame | pd.Series | xr.DataArray) for run in data):
            raise SchemeError("a list of data must hold one table for each run. For plain values, use {'A': values}.")
        return list(map(content_of, data))
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=data.name or "values")
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset):
        try:
            return pd.DataFrame(dict(data))
        except ValueError as error:
            raise SchemeError(f"data must map names to columns of the same length: {error}.") from None
    return _file_content(data) if isinstance(data, str | os.PathLike) else data


def _file_content(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = b"" if (large := os.fstat(file.fileno()).st_size > MAX_BYTES) else file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SchemeError(
            f"cannot read {os.fspath(path)[:200]}: {getattr(error, 'strerror', None) or error}."
        ) from None
    if large or len(content) > MAX_BYTES:
        raise SchemeError(f"{path} is too large: a data file may have at most {MAX_BYTES:,} bytes.")
    return content


def table_of(data: Any, origin: str, names: ColumnNames, *, wants_passages: bool) -> pd.DataFrame:
    """`data` is a file's bytes, or an object in memory."""
    if isinstance(data, bytes) and data.startswith(_NETCDF) and b"\0" in data[:64]:
        try:
            with xr.open_dataset(Path(origin).expanduser().resolve(), engine="netcdf4", decode_times=False) as dataset:
                table = _from_dataset(dataset, origin, names, wants_passages)
        except (OSError, ValueError, RuntimeError) as error:
            raise SchemeError(f"cannot read {origin} as NetCDF: {error}.") from None
    elif isinstance(data, bytes):
        read = _from_workbook if data.startswith(_WORKBOOK) else _from_text
        table = read(data, origin, names)
    elif isinstance(data, xr.Dataset):
        table = _from_dataset(data, origin, names, wants_passages)
    elif isinstance(data, list):
        runs = [table_of(run, origin, names, wants_passages=wants_passages) for run in data]
        if any(names.names_runs(name) or not run.columns.is_unique for run in runs for name in run.columns):
            raise SchemeError("each table in a list is one run, so it can have no run column, and no column twice.")
        runs = [run.reset_index(drop=True) for run in runs]
        table = pd.concat(runs, keys=range(len(runs)), names=["table", "row"])
        table["run"] = table.index.get_level_values("table")
    elif isinstance(data, pd.DataFrame):
        table = data.copy(deep=False)
        for level in [name for name in data.index.names if name and name not in data.columns and names.knows(name)]:
            table[level] = data.index.get_level_values(str(level))
    else:
        raise SchemeError(
            f"data must be a path, a pandas DataFrame, an xarray Dataset or a dictionary of columns such as "
            f"{{'A': values}}, not {type(data).__name__}."
        )
    _check_rows(len(table), origin)
    return table


def _check_rows(rows: int, origin: str) -> None:
    if rows > MAX_ROWS:
        raise SchemeError(f"{origin} has {rows:,} rows, and the limit is {MAX_ROWS:,}. Use a part, or a count column.")


def _from_dataset(dataset: xr.Dataset, origin: str, names: ColumnNames, wants_passages: bool) -> pd.DataFrame:
    """Trajectories that stop at a target hold passage times too; the counts are taken unless those are wanted."""
    keys = [key for key in dataset.data_vars if names.knows(key)]
    passages = [key for key in keys if f"@{key}" in (PASSAGE, HIT)]
    keys = passages if wants_passages and passages else [key for key in keys if key not in passages] or passages
    if not keys:
        raise SchemeError(
            f"{origin} has no variable that is a species or passage_time. It must hold samples, not a distribution."
        )
    if dataset.attrs.get("runs_over_budget") or (dataset.attrs.get("runs_cut_short") and keys != passages):
        raise SchemeError(f"{origin} has runs that simulate cut short. Simulate with a higher max_events or ceiling.")
    chosen = dataset[keys].reset_coords(drop=True)
    _check_rows(math.prod(chosen.sizes.values()), origin)
    # A time that has been selected is no dimension, but still says when.
    scalars = {str(key): value.item() for key, value in dataset.coords.items() if not value.dims and names.knows(key)}
    if not chosen.sizes:
        chosen = chosen.expand_dims("row")
    others = [dim for dim in chosen.dims if not names.knows(dim)]
    if len(others) == 1 and len(chosen.sizes) > 1 and "run" not in chosen.sizes:
        chosen = chosen.rename({others[0]: "run"})
    return table_of(chosen.to_dataframe().assign(**scalars), origin, names, wants_passages=wants_passages)


def _from_workbook(content: bytes, origin: str, names: ColumnNames) -> pd.DataFrame:
    if len(content) > MAX_WORKBOOK_BYTES:
        raise SchemeError(f"{origin} is too large: a workbook may have {MAX_WORKBOOK_BYTES:,} bytes. Save it as CSV.")
    from python_calamine import CalamineError

    try:
        sheets = pd.read_excel(io.BytesIO(content), None, header=None, engine="calamine", na_filter=False)
    except (CalamineError, ValueError, OSError) as error:
        raise SchemeError(f"cannot read {origin} as a workbook: {error}.") from None
    tables, seen = {}, list[str]()
    for title, sheet in sheets.items():
        sheet.index = pd.RangeIndex(1, len(sheet) + 1)
        sheet = sheet.loc[(sheet != "").any(axis=1), (sheet != "").any(axis=0)]
        rows = [list(map(str, row)) for row in sheet.head(_LINES_SEARCHED).to_numpy().tolist()]
        seen = seen or [" ".join(row) for row in rows]
        if found := _find_header([rows], names):
            _, first, header = found
            body = sheet.iloc[first:].set_axis(header, axis=1)
            tables[title] = body[[not _COMMENT.match(str(cell)) for cell in body.iloc[:, 0].tolist()]]
    if len(tables) > 1:
        raise SchemeError(
            f"{origin} has data on several sheets: {', '.join(map(str, tables))}. "
            "Save one by itself, or pass it as pandas.read_excel(path, sheet_name=...)."
        )
    if not tables:
        raise _no_header(origin, seen, names)
    return next(iter(tables.values()))


def _from_text(content: bytes, origin: str, names: ColumnNames) -> pd.DataFrame:
    text = decode(content, origin).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _check_rows(text.count("\n") - _LINES_SEARCHED, origin)
    lines = _QUOTED.sub(_on_one_line, text).split("\n") if '"' in text else text.split("\n")
    # In a table of one column, "" is how pandas writes a missing value.
    numbers = [k for k, line in enumerate(lines) if line.strip(' \t,;|"\xa0\ufeff') or line == '""']
    top = [lines[k][:100_000] for k in numbers[:_LINES_SEARCHED]]
    if not (found := _find_header([[_fields(line, mark) for line in top] for mark in _SEPARATORS], names)):
        raise _no_header(origin, top, names)
    which, first, header = found
    mark, repeated = _SEPARATORS[which], top[first - 1] if first else None
    # Files that were joined repeat their header.
    numbers = [k for k in numbers[first:] if not _COMMENT.match(lines[k]) and lines[k] != repeated]
    body = "\n".join([lines[k] for k in numbers])
    body = _TRAILING_COMMENT.sub("", body) if "#" in body else body
    options: dict[str, Any] = {"dtype": object, "na_filter": False, "skipinitialspace": True}
    table: pd.DataFrame
    try:
        # One more column than the header has shows the rows that are too long.
        table = pd.read_csv(io.StringIO(body), sep=mark or r"\s+", names=range(len(header) + 1), **options)
    except (pd.errors.ParserError, csv.Error):
        table = pd.DataFrame()
    if (
        len(table) != len(numbers)
        or not isinstance(table.index, pd.RangeIndex)
        or table[len(header)].fillna("").str.strip().any()
    ):
        table = _line_by_line([(k + 1, lines[k]) for k in numbers], mark, len(header), origin)
    return table.iloc[:, : len(header)].set_axis(header, axis=1).set_axis(pd.Index(numbers) + 1)


def _on_one_line(cell: re.Match[str]) -> str:
    """A quoted cell that runs over several lines, and the rest of its row. The later rows keep their numbers."""
    return cell[0].replace("\n", " ") + "\n" * cell[0].count("\n")


def _line_by_line(lines: list[tuple[int, str]], mark: str | None, width: int, origin: str) -> pd.DataFrame:
    """The slow way, which can name a row that is too long."""
    rows = []
    for number, line in lines:
        if len(fields := _fields(line, mark)) > width:
            raise SchemeError(f"{origin}, row {number}: it has {len(fields)} values, but there are {width} columns.")
        rows.append(fields + [""] * (width - len(fields)))
    return pd.DataFrame(rows, dtype=object)


def _fields(line: str, mark: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end. A comment is kept only if it is the whole line."""
    code = line if _COMMENT.match(line) else _TRAILING_COMMENT.sub("", line)
    code = code if mark else " ".join(code.split())
    fields = [
        field.strip() for field in next(csv.reader([code[:100_000]], delimiter=mark or " ", skipinitialspace=True), [])
    ]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _find_header(readings: Sequence[list[list[str]]], names: ColumnNames) -> tuple[int, int, list[str]] | None:
    """Of several ways to split the top rows: the best, its first row of data, and the names of the columns.

    The header is the row with the most known names above numbers. It may be a comment, as NumPy writes it.
    """
    best, best_score = None, (0, 0, 0, 0)
    for which, rows in enumerate(readings):
        plain = [k for k, row in enumerate(rows) if row and not _COMMENT.match(row[0])]
        numeric = [k for k in plain if any(map(_NUMBER.fullmatch, rows[k]))]
        if names.listed is not None:
            wanted = [k for k, meaning in enumerate(names.listed) if meaning]
            fits = (k for k in numeric if len(rows[k]) == len(names.listed) and _NUMBER.fullmatch(rows[k][wanted[-1]]))
            if wanted and (first := next(fits, None)) is not None:
                return which, first, [str(k + 1) for k in range(len(names.listed))]
            continue
        for k, row in enumerate(rows):
            header = [re.sub(r"^(#|%|//)+\s*", "", row[0]), *row[1:]] if row else []
            header = header[1:] if header and row[0] and not header[0] else header
            if not any(map(names.knows, header)) or not (below := [j for j in numeric if j > k][:5]):
                continue
            widths = [len(rows[j]) for j in below]
            # R and pandas write no name above their row numbers. After a comma, such a number may be half a decimal.
            if (
                set(widths) == {len(header) + 1}
                and _SEPARATORS[which] != ","
                and _count_up([rows[j][0] for j in below])
            ):
                header = ["", *header]
            known = [c for c, name in enumerate(header) if names.knows(name)]
            filled = {c for c in known for j in below if _NUMBER.fullmatch("".join(rows[j][c : c + 1]))}
            labelled = {c for c in known if names.names_runs(header[c])}
            score = (len(filled | labelled), len(header) in widths, -which, k - below[0])
            if filled and score > best_score:
                best, best_score = (which, k + 1, header), score
    return best


def _count_up(cells: list[str]) -> bool:
    return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _no_header(origin: str, lines: list[str], names: ColumnNames) -> SchemeError:
    if not lines:
        return SchemeError(f"{origin} is empty.")
    if any(map(names.knows, re.split(r"[\s,;|]+", lines[-1]))):
        return SchemeError(f"{origin} has no rows of data below {lines[-1][:60]!r}.")
    return SchemeError(
        f"{origin} has no header that names a species, time or passage_time above rows of numbers; it starts with "
        f"{lines[0][:60]!r}. Say what the columns are with columns=, by name or as a list in their order."
    )
