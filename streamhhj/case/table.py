"""Typed access to the tables of a case file. Every refusal names its key."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from streamhhj.case.model import Scalar, Vector
from streamhhj.errors import InputError
from streamhhj.problem.formula import Formula
from streamhhj.problem.formula_program import SHEAR_RATE, VARIABLES

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


def keyword(text: str) -> str:
    """What is left of a keyword without its letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", text)).lower()


def suggestion(word: str, known: Sequence[str]) -> str:
    by_keyword = {keyword(name): name for name in known}
    nearest = difflib.get_close_matches(keyword(word)[:100], by_keyword, n=1)
    return f"Did you mean {by_keyword[nearest[0]]}? " if nearest else ""


@dataclass
class Scope:
    """What the entries of one file share: its parameters, and a record of what was read."""

    parameters: dict[str, Scalar] = field(default_factory=dict)
    formulas: list[Formula] = field(default_factory=list)
    vectors: list[Vector[Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Entry:
    """A value as the file has it, under its dotted key."""

    key: str
    value: Any
    scope: Scope

    def refuse(self, wanted: str, remedy: str = "") -> NoReturn:
        found = "a table" if isinstance(self.value, dict) else repr(self.value)
        found = found.lower() if isinstance(self.value, bool) else found
        found = found if len(found) <= 80 else found[:77] + "..."
        raise InputError(f"{self.key} must be {wanted}, not {found}. {remedy}".strip())

    def scalar(self, variables: Sequence[str] = "xyzt") -> Scalar:
        """A number, or a formula if the value depends on some of the variables allowed."""
        wanted = f"a number or a formula in {', '.join(variables)}" if variables else "a number"
        if isinstance(self.value, str):
            formula = self._formula()
            if formula.is_condition:
                self.refuse(wanted, "This is a condition; where(condition, a, b) gives numbers.")
            if extra := sorted(formula.variables - set(variables)):
                self.refuse(wanted, f"It cannot depend on {', '.join(extra)}.")
            return formula if formula.variables else float(formula(np.zeros((3, 1)))[0])
        if isinstance(self.value, bool) or not isinstance(self.value, int | float):
            self.refuse(wanted)
        if not abs(self.value) <= np.finfo(float).max.item():
            self.refuse("a finite number")
        return float(self.value)

    def number(self) -> float:
        value = self.scalar(variables="")
        assert isinstance(value, float)
        return value

    def positive(self) -> float:
        value = self.number()
        if value <= 0:
            self.refuse("positive")
        return value

    def viscosity(self) -> Scalar:
        """A positive number, or a formula that may depend on the shear rate."""
        value = self.scalar([*VARIABLES, SHEAR_RATE])
        if isinstance(value, float) and value <= 0:
            self.refuse("positive")
        return value

    def whole(self, least: int, most: float = math.inf) -> int:
        value = self.number()
        if not (value.is_integer() and least <= value <= most):
            limits = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
            self.refuse(f"a whole number {limits}")
        return int(value)

    def flag(self) -> bool:
        word = str(self.value).strip().lower()
        if word not in _TRUTH:
            self.refuse("true or false")
        return _TRUTH[word]

    def text(self) -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            self.refuse("text in quotes")
        return self.value.strip()

    def choice(self, options: Sequence[str]) -> str:
        for option in options:
            if keyword(str(self.value)) == keyword(option):
                return option
        self.refuse(f"one of {', '.join(options)}", suggestion(str(self.value), options))

    def condition(self) -> Formula:
        formula = self._formula() if isinstance(self.value, str) else None
        if formula is None or not formula.is_condition or formula.variables - set("xyz"):
            self.refuse('a condition on x, y and z, such as "x < 1e-9"')
        return formula

    def items(self) -> list["Entry"]:
        """The entries of a list. A single value counts as a list of one."""
        if not isinstance(self.value, list):
            return [self]
        return [Entry(f"{self.key}[{i}]", item, self.scope) for i, item in enumerate(self.value)]

    def components(self) -> list["Entry"]:
        if not isinstance(self.value, list) or len(self.value) not in (2, 3):
            self.refuse("a list of 2 or 3 components, one for each direction")
        return self.items()

    def vector(self, variables: Sequence[str] = "xyzt") -> Vector[Scalar]:
        components = tuple(c.scalar(variables) for c in self.components())
        return self._recorded(Vector(self.key, components))

    def point(self) -> Vector[float]:
        return self._recorded(Vector(self.key, tuple(c.number() for c in self.components())))

    def named(self) -> Iterator[tuple[str, "Entry"]]:
        """The entries of a table whose keys the user chooses."""
        if not isinstance(self.value, dict):
            self.refuse("a table", f"Start it with the line [{self.key}].")
        for name, value in self.value.items():
            if not name.strip():
                raise InputError(f"[{self.key}] has an entry with an empty name. Give it one.")
            yield name, self.child(name, value)

    def child(self, name: str, value: Any) -> "Entry":
        shown = name if re.fullmatch(r"[\w-]+", name) else repr(name)
        return Entry(f"{self.key}.{shown}" if self.key else shown, value, self.scope)

    def _formula(self) -> Formula:
        formula = Formula(self.value, self.scope.parameters, name=self.key)
        self.scope.formulas.append(formula)
        return formula

    def _recorded[T](self, vector: Vector[T]) -> Vector[T]:
        self.scope.vectors.append(vector)
        return vector


class Table:
    """A table with a fixed set of keys, which may be written in any letter case."""

    def __init__(self, entry: Entry, section: str, keys: Mapping[str, Sequence[str]]) -> None:
        """`keys` has the keys of every section, to tell where a misplaced one belongs."""
        self.entry = entry
        self._found: dict[str, Entry] = {}
        known = {keyword(key): key for key in keys[section]}
        for written, child in entry.named():
            key = known.get(keyword(written))
            if key is None:
                homes = [s for s in keys if keyword(written) in map(keyword, keys[s])]
                home = f"under [{homes[0]}]" if homes and homes[0] else "at the top level"
                advice = f"It belongs {home}. " if homes else suggestion(written, keys[section])
                raise InputError(
                    f"Unknown key {child.key}. {advice}The keys "
                    f"{f'of [{entry.key}]' if entry.key else 'at the top level'} "
                    f"are {', '.join(keys[section])}."
                )
            if key in self._found:
                raise InputError(f"{self._found[key].key} is given twice, also as {written!r}.")
            self._found[key] = entry.child(key, child.value)

    def __contains__(self, key: str) -> bool:
        return key in self._found

    def get(self, key: str, default: Any) -> Entry:
        return self._found.get(key) or self.entry.child(key, default)

    def __getitem__(self, key: str) -> Entry:
        if key not in self._found:
            place = f"under [{self.entry.key}]" if self.entry.key else f"as a table, [{key}]"
            raise InputError(f"{self.entry.child(key, None).key} is missing. Give it {place}.")
        return self._found[key]
