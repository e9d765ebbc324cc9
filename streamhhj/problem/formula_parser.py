"""From the text of a formula to its program, by precedence climbing.

From the loosest binding to the tightest: or, and, not, comparisons (which chain), + -, * /, signs,
powers (which group from the right, so -x^2 is -(x^2) and 2^3^2 is 2^9).

Python's `ast` cannot stand in for this. It overflows its stack on a sum of 3,000 terms, where the
limit on length allows 50,000, and refuses 1.5d2, x², and a parameter called lambda.
"""

import difflib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import NoReturn

from streamhhj.errors import InputError
from streamhhj.problem.formula_program import FUNCTIONS, SHEAR_RATE, VARIABLES, Builder, Program

MAX_LENGTH = 100_000
MAX_NESTING = 100

_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_ALIASES = {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "ln": "log",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
}
_WORDS = ("and", "or", "not")
RESERVED = frozenset({*VARIABLES, "pi", "π", *_WORDS})

_SPELLINGS = {
    "**": "^",
    "&&": "and",
    "&": "and",
    "||": "or",
    "|": "or",
    "!": "not",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
    "\N{DOT OPERATOR}": "*",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+\N{MINUS SIGN}]?[0-9]+)?)"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)"
    rf"|(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|&&|\|\||[<>=!]=|\S)"
)
_TO_ASCII = str.maketrans(_SUPERSCRIPTS + "⁻\N{MINUS SIGN}dD", "0123456789--ee")

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/"), _PRODUCT),
    "^": _POWER,
}

_REMEDIES = {
    ",": "Decimals take a point, as in 0.5, and a vector is a list of one formula a component.",
    "=": "Compare with ==, < or >.",
    "[": "Group with round brackets, and call the coordinates x, y and z.",
    "{": "Group with round brackets.",
    "|": "Write abs(...) for a magnitude.",
    "%": "Write mod(a, b) for a remainder.",
    "?": "Write where(condition, a, b) for a choice.",
    "if": "Write where(condition, a, b) for a choice.",
    ")": "Check the brackets.",
}


@dataclass(frozen=True)
class _Token:
    """A word of a formula, as it was written and where."""

    kind: str  # "number", "name", "end", or the symbol in its standard spelling
    text: str
    position: int


def _tokens(text: str) -> Iterator[_Token]:
    """The words of a text, and then one of the kind "end"."""
    for match in _TOKEN.finditer(text):
        word, position = match.group(), match.start()
        if match.lastgroup == "superscript":
            yield _Token("^", word, position)
            yield _Token("number", word, position)
        elif match.lastgroup == "symbol":
            yield _Token(_SPELLINGS.get(word, word), word, position)
        else:
            kind = word.lower() if word.lower() in _WORDS else str(match.lastgroup)
            yield _Token(kind, word, position)
    yield _Token("end", "", len(text))


class Parser:
    """Reads one formula. Each rule takes its tokens, and gives the index of its result's step.

    Args:
        text: The formula.
        parameters: Further names that it may use.
        name: What error messages call it.

    Attributes:
        used: The step of each parameter that the text names.
    """

    def __init__(self, text: str, parameters: Mapping[str, float | Program], name: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"{name} has {len(text):,} characters; the limit for a formula is {MAX_LENGTH:,}. "
                "Give its repeated parts names, as parameters."
            )
        self.used: dict[str, int] = {}
        self._text, self._parameters, self._name = text, parameters, name
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._builder = Builder()
        self._brackets = self._depth = 0

    def parse(self) -> Program:
        """The program of the whole text. Raises `InputError` with the place of any mistake."""
        if self._next.kind == "end":
            raise InputError(f"{self._name} is empty. Give a number or a formula.")
        result = self._expression(_OR)
        self._expect("end")
        return self._builder.finish(result)

    def _expression(self, loosest: int) -> int:
        """Everything up to the first operator that binds more loosely than `loosest`."""
        build = self._builder
        self._depth += 1
        self._check_nesting()
        left = self._operand()
        while (precedence := _PRECEDENCE.get(self._next.kind, 0)) >= loosest:
            if precedence == _COMPARISON:
                left = self._comparisons(left)
                continue
            token = self._take()
            right = self._expression(_SIGN if precedence == _POWER else precedence + 1)
            if precedence in (_OR, _AND):
                self._require_condition(left, token)
                self._require_condition(right, token)
                left = build.apply(token.kind, left, right)
            else:
                operation = "pow" if precedence == _POWER else token.kind
                left = build.apply(operation, build.number(left), build.number(right))
        self._depth -= 1
        return left

    def _comparisons(self, left: int) -> int:
        """A chain such as a < b <= c, which is a < b and b <= c. `left` is a."""
        build = self._builder
        tests = []
        left = build.number(left)
        while _PRECEDENCE.get(self._next.kind) == _COMPARISON:
            kind = self._take().kind
            right = build.number(self._expression(_SUM))
            if kind == "==":
                tests.append(build.equal(left, right))
            elif kind == "!=":
                tests.append(build.apply("not", build.equal(left, right)))
            else:
                tests.append(build.apply(kind, left, right))
            left = right
        return reduce(lambda a, b: build.apply("and", a, b), tests)

    def _operand(self) -> int:
        """A number, a name, a call, a bracket, or a sign or `not` with what it applies to."""
        build = self._builder
        token = self._take()
        match token.kind:
            case "number":
                value = float(token.text.translate(_TO_ASCII))
                if math.isinf(value):
                    self._fail(token, "this number is too large to be finite")
                return build.constant(value)
            case "name":
                return self._call(token) if self._next.kind == "(" else self._named(token)
            case "+":
                return build.number(self._expression(_SIGN))
            case "-":
                return build.apply("negative", build.number(self._expression(_SIGN)))
            case "not":
                operand = self._expression(_NOT)
                self._require_condition(operand, token)
                return build.apply("not", operand)
            case "(":
                self._brackets += 1
                inner = self._expression(_OR)
                self._expect(")")
                self._brackets -= 1
                return inner
            case "end":
                self._fail(token, "the formula ends where a value should follow")
        self._fail(token, f"expected a value, not {token.text!r}", _REMEDIES.get(token.text, ""))

    def _named(self, token: _Token) -> int:
        """What a name stands for. A parameter comes before a variable or a constant."""
        word = token.text
        if word in self._parameters:
            return self._parameter(word)
        # T and E are far more often parameters that were left out than capitals for t and e.
        if word not in ("T", "E"):
            if word.lower() in (*VARIABLES, SHEAR_RATE):
                return self._builder.variable(word.lower())
            if word.lower() in _CONSTANTS:
                return self._builder.constant(_CONSTANTS[word.lower()])
        if word.lower() in FUNCTIONS:
            self._fail(token, f"{word} is a function", f"Write {word}(...).")
        if word.lower() in ("nan", "inf", "infinity"):
            self._fail(token, f"{word} is not a finite number")
        known = [*self._parameters, *VARIABLES, "pi", "e"]
        if "viscosity" in self._name:
            known.append(SHEAR_RATE)
        self._fail(token, f"unknown name {word!r}", _offer(word, known, "names"))

    def _parameter(self, name: str) -> int:
        """A parameter's value, which enters the program when it is first named."""
        if name not in self.used:
            value = self._parameters[name]
            if isinstance(value, Program):
                self.used[name] = self._builder.include(value)
            else:
                self.used[name] = self._builder.constant(value)
        return self.used[name]

    def _call(self, token: _Token) -> int:
        """The function that the token names, applied to the bracket that follows."""
        build = self._builder
        function = _ALIASES.get(token.text.lower(), token.text.lower())
        if function not in FUNCTIONS:
            if token.text in self._parameters or function in (*VARIABLES, *_CONSTANTS):
                self._fail(token, f"{token.text} is no function", f"Write {token.text}*(...).")
            offer = _offer(token.text, list(FUNCTIONS), "functions")
            self._fail(token, f"unknown function {token.text!r}", offer)
        self._brackets += 1
        arguments: list[int] = []
        while not arguments or self._next.kind == ",":
            self._take()  # the opening bracket, or a comma
            arguments.append(self._expression(_OR))
        self._expect(")")
        self._brackets -= 1

        count = FUNCTIONS[function][0]
        numbers = [build.number(argument) for argument in arguments]
        if function in ("min", "max") and len(numbers) > count:
            return reduce(lambda a, b: build.apply(function, a, b), numbers)
        if len(numbers) != count:
            takes = "1 argument" if count == 1 else f"{count} arguments"
            self._fail(token, f"{token.text} takes {takes}, not {len(numbers)}")
        if function == "where":
            self._require_condition(arguments[0], token)
            numbers[0] = arguments[0]
        return build.apply(function, *numbers)

    def _require_condition(self, operand: int, token: _Token) -> None:
        """Refuse a number as the operand of this token."""
        if not self._builder.steps[operand].is_condition:
            self._fail(token, f"{token.text!r} needs a condition, such as x < 1, not a number")

    def _check_nesting(self) -> None:
        """Refuse a formula that nests beyond the limit."""
        # Operators nest without brackets too (---x, 2^2^2); the second bound spares Python's stack.
        if self._brackets > MAX_NESTING or self._depth > 3 * (MAX_NESTING + 1):
            problem = f"the nesting is too deep; the limit is {MAX_NESTING} levels"
            self._fail(self._next, problem, "Give the inner parts names, as parameters.")

    def _take(self) -> _Token:
        """The next token, which is then behind. At the end, "end" again and again."""
        token = self._next
        self._next = next(self._tokens, token)
        return token

    def _expect(self, kind: str) -> None:
        """Take the next token, which must be of this kind."""
        token = self._take()
        if token.kind == kind:
            return
        if token.kind == "end":
            self._fail(token, "a bracket is not closed")
        product = "Write a product with *, as in 2*x, and leave out units."
        remedy = product if token.kind in ("number", "name", "(") else ""
        self._fail(token, f"unexpected {token.text!r}", _REMEDIES.get(token.text, remedy))

    def _fail(self, token: _Token, problem: str, remedy: str = "") -> NoReturn:
        """Raise `InputError` with the formula's name, the problem, its place and the remedy."""
        shown = excerpt(self._text, token.position)
        message = f"{self._name}: {problem} (character {token.position + 1} of {shown}). {remedy}"
        raise InputError(message.strip())


def excerpt(text: str, position: int = 0) -> str:
    """The text near a position, quoted, on one line."""
    start = max(0, position - 40)
    end = start + 80
    shown = " ".join(text[start:end].split())
    before = "..." if start > 0 else ""
    after = "..." if end < len(text) else ""
    return f'"{before}{shown}{after}"'


def _offer(word: str, known: list[str], what: str) -> str:
    """Advice for an unknown word: the nearest known one, and all. `what` says what they are."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower()[:100], by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The known {what} are {', '.join(known)}."
