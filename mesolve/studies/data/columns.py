"""Decide what each column of a table holds, from its name."""

import difflib
import re
from collections.abc import Mapping, Sequence

from mesolve._errors import SchemeError
from mesolve.model.places import suggestion
from mesolve.model.system import System
from mesolve.model.tokens import plain_name

Columns = Mapping[str, str | None] | Sequence[str | None] | None

# The columns that are no species. The @ keeps them apart from species that have these names.
TIME, RUN, COUNT, PASSAGE, HIT = ROLES = ("@time", "@run", "@count", "@passage_time", "@hit")
_SPELLINGS = {role[1:]: role for role in ROLES} | {"t": TIME, "times": TIME, "counts": COUNT, "passage_times": PASSAGE}
# To pass over a column with such a name would probably change what the data mean.
_HINTS = {
    TIME: "day days hour hours min minute minutes sec seconds week weeks month months year years timepoint generation "
    "zeit temps tiempo tempo tijd",
    RUN: "trajectory replicate rep realisation realization trial simulation run_id",
    COUNT: "freq frequency frequencies occurrences weight weights probability",
    HIT: "censored status event",
}
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


def tidy(name: object) -> str:
    return " ".join(plain_name(str(name)).replace("\u200b", "").split()).strip("\"'\ufeff")


class ColumnNames:
    """`listed` names the columns by position, and `given` maps a file's own names to species or roles."""

    def __init__(self, system: System, columns: Columns) -> None:
        self._species, self._reports = system.species, system.structure.reports
        self.listed: list[str | None] | None = None
        self.given: dict[str, str | None] = {}
        if isinstance(columns, Mapping):
            self.given = {tidy(name): self._meant(meaning) for name, meaning in columns.items()}
        elif isinstance(columns, list | tuple):
            self.listed = [self._meant(meaning) for meaning in columns]
        elif columns is not None:
            raise SchemeError(
                f"columns must map the data's names to the scheme's, such as {{'mRNA': '{self._species[0]}'}}, or list "
                f"them in order, such as ['time', '{self._species[0]}']; got {columns!r:.60}."
            )

    def _meant(self, meaning: str | None) -> str | None:
        if not meaning or meaning in ROLES:
            return meaning or None
        if len(found := self._candidates(tidy(meaning))) != 1:
            known = [*self._species, *(role[1:] for role in ROLES)]
            raise SchemeError(f"columns names {meaning!r}, which is no species. {suggestion(str(meaning), known)}")
        return found[0]

    def _candidates(self, name: str) -> list[str]:
        if name in self._species or name in self._reports:
            return [name] * (name in self._species)
        bare = _UNIT.sub("", name)
        if bare in self._species:
            return [bare]
        role = _SPELLINGS.get(re.sub("[ -]", "_", bare.casefold()))
        alike = [species for species in self._species if species.casefold() == bare.casefold()]
        return [*alike, role] if role else alike

    def knows(self, name: object) -> bool:
        return tidy(name) in self.given or bool(self._candidates(tidy(name)))

    def names_runs(self, name: object) -> bool:
        return RUN in ([self.given[tidy(name)]] if tidy(name) in self.given else self._candidates(tidy(name)))

    def meanings(self, header: Sequence[object], origin: str) -> list[str | None]:
        """A species, a role or None for each column."""
        names = list(map(tidy, header))
        if self.listed is not None and len(self.listed) != len(names):
            raise SchemeError(f"columns lists {len(self.listed)} names, but {origin} has {len(names)} columns.")
        if missing := [name for name in self.given if name not in names]:
            raise SchemeError(f"{origin} has no column '{missing[0]}'. {suggestion(missing[0], names)}")
        found = self.listed or [self._meaning(name, names, origin) for name in names]
        for k, meaning in enumerate(found):
            if meaning and (first := found.index(meaning)) < k:
                raise SchemeError(
                    f"{origin}: columns {first + 1} and {k + 1}, '{names[first]}' and '{names[k]}', both stand for "
                    f"{meaning.lstrip('@')}. Remove one, or say what they are with columns=."
                )
        return found

    def _meaning(self, name: str, names: list[str], origin: str) -> str | None:
        if name in self.given:
            return self.given[name]
        # A column that has a name exactly, or is given it, leaves no doubt about the others.
        taken = {*self.given.values(), *(other for other in names if other != name and other in self._species)}
        taken |= {_SPELLINGS[other] for other in names if other != name and f"@{other}" in ROLES} - set(self._species)
        found = [m for m in self._candidates(name) if m not in taken or (m == name and m not in self.given.values())]
        if len(found) > 1:
            options = " or ".join(meaning.lstrip("@") for meaning in found)
            raise SchemeError(f"{origin}: column '{name}' could be {options}. Say which with columns=.")
        return found[0] if found else None

    def is_unknown(self, name: str) -> bool:
        """Of a column with no meaning: whether that is for want of one, and not by choice."""
        return name not in self.given and name not in self._reports and self.listed is None

    def suspected(self, name: str, meanings: list[str | None]) -> str | None:
        """What an unknown column is likely to be, if the table lacks that."""
        if not self.is_unknown(name):
            return None
        word = _UNIT.sub("", name).casefold()
        lacking = {meaning.lstrip("@").casefold(): meaning for meaning in (*self._species, *ROLES)}
        lacking |= {hint: role for role, hints in _HINTS.items() for hint in hints.split()}
        near = [*re.split(r"[\W_]+", word), *difflib.get_close_matches(word, lacking, 1, 0.75)]
        found = (lacking[part] for part in near if part in lacking and lacking[part] not in meanings)
        return next((meaning for meaning in found if meaning != HIT or PASSAGE in meanings), None)
