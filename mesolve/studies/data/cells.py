"""Read a table's cells as numbers, however they are spelt, and name the cell that is wrong."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from mesolve._errors import SchemeError
from mesolve._kernels import Bools, Floats, Ints
from mesolve.model.limits import MAX_COUNT

_MISSING = {"", "na", "n/a", "nan", "null", "none", "<na>", "-"}
_TRUTH = {"true": 1.0, "yes": 1.0, "t": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "f": 0.0, "n": 0.0}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ",."}


def row_name(rows: pd.Index, position: int) -> str:
    label = rows[position]
    if all(rows.names):
        values = label if isinstance(label, tuple) else (label,)
        return ", ".join(f"{name} {value}" for name, value in zip(rows.names, values, strict=True))
    return f"row {label}"


class Cells:
    """`table` holds the columns that are used, by their meanings. `titles` are the names that they had."""

    def __init__(self, table: pd.DataFrame, titles: dict[str, str], origin: str) -> None:
        self.table, self.titles, self._origin = table, titles, origin
        self._distinct = {name: pd.factorize(table[name]) for name in titles if table[name].dtype.kind not in "fiub"}
        texts = [text for _, values in self._distinct.values() for text in values[:5000] if isinstance(text, str)]
        # One value such as 0,5 shows what the commas in the others mean, and the points too.
        self._decimal_marks = {
            mark
            for text in map(str.strip, texts)
            for mark in ",."
            if re.fullmatch(rf"[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?", text) and not _GROUPED[mark].fullmatch(text)
        }

    def error(self, name: str, wrong: Bools, fault: str) -> SchemeError:
        position = int(np.argmax(wrong))
        value = str(self.table[name].iloc[position]).strip()
        where = f"{self._origin}, {row_name(self.table.index, position)}, column '{self.titles[name]}'"
        return SchemeError(f"{where}: {repr(value[:40]) if value else 'the empty cell'} {fault}")

    def numbers(self, name: str, *, whole: bool = False, words: dict[str, float] | None = None) -> Floats:
        """NaN where a value is missing."""
        if name not in self._distinct:
            return self.table[name].to_numpy(np.float64, na_value=np.nan)
        codes, distinct = self._distinct[name]
        texts = list(map(str, distinct.tolist()))
        # Among counts such as 254, a 1.000 is likelier a thousand than a one.
        dots_group = self._decimal_marks == {","} or (whole and any(re.fullmatch(r"\s*[1-9]\d*", t) for t in texts))
        values = np.full(len(texts) + 1, np.nan)
        for k, text in enumerate(texts):
            try:
                values[k] = self._number(text, dots_group, words or {})
            except ValueError as fault:
                raise self.error(name, codes == k, str(fault)) from None
        return np.asarray(values[codes])

    def _number(self, text: str, dots_group: bool, words: dict[str, float]) -> float:
        if not dots_group:
            try:
                return float(text)
            except ValueError:
                pass
        text = unicodedata.normalize("NFKC", text).strip().strip("'\"\u200b\ufeff").replace("−", "-").casefold()
        if text in _MISSING or text in words:
            return words.get(text, np.nan)
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", text)
        for mark, other, is_doubtful in ((",", ".", self._decimal_marks != {","}), (".", ",", dots_group)):
            leading = text.partition(other)[0]
            if not _GROUPED[mark].fullmatch(leading):
                continue
            if text.count(mark) > 1 or leading != text or self._decimal_marks == {other}:
                text = text.replace(mark, "")
            elif is_doubtful:
                raise ValueError(
                    f"is ambiguous: '{mark}' may mark thousands or decimals. Write no thousands separator."
                )
        try:
            return float(re.sub(r"(?<=\d)d(?=[-+]?\d)", "e", text.replace(",", ".")))
        except ValueError:
            raise ValueError("is not a number.") from None

    def _checked(self, name: str, values: Floats, *rules: tuple[Any, str]) -> Floats:
        for wrong, fault in ((values < 0, "is negative."), *rules):
            if np.any(wrong):
                raise self.error(name, wrong, fault)
        return values

    def counts(self, name: str) -> Ints:
        values = self.numbers(name, whole=True)
        rounded = np.rint(np.minimum(values, 2.0 * MAX_COUNT))
        self._checked(
            name,
            values,
            (np.isnan(values), "holds no count. Fill it in, or remove the row."),
            (values > MAX_COUNT, f"is above {MAX_COUNT:.0e}."),
            (np.abs(values - rounded) > 1e-9, "is not a whole number. Counts are needed, not densities or means."),
        )
        return rounded.astype(np.int64)

    def times(self, name: str, may_lack: Bools | bool = False) -> Floats:
        """A missing time, where that is allowed, is infinite."""
        values = self.numbers(name)
        self._checked(name, values, (np.isnan(values) & ~np.asarray(may_lack), "holds no time."))
        return np.where(np.isnan(values), np.inf, values + 0.0)

    def flags(self, name: str) -> Bools:
        values = self.numbers(name, words=_TRUTH)
        return np.asarray(
            self._checked(name, values, ((values != 0) & (values != 1), "is not 0, 1, true or false.")) > 0
        )

    def labels(self, name: str) -> Ints:
        """Equal numbers for equal labels, in order of first appearance."""
        codes, distinct = self._distinct.get(name) or pd.factorize(self.table[name])
        texts = pd.Index([re.sub(r"[.,]0*$", "", " ".join(str(label).split())) for label in distinct.tolist()] + [""])
        if (lacking := np.asarray(texts == "")[codes]).any():
            raise self.error(name, lacking, "names no run.")
        return np.asarray(pd.factorize(texts)[0][codes], np.int64)
