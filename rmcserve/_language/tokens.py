"""Splits a text into tokens, reading the signs of typeset mathematics as their plain spellings."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

from rmcserve._language.hints import DOTS
from rmcserve._problem.errors import Span

_SPELLINGS = {
    **dict.fromkeys("−–‐‑", "-"),
    **dict.fromkeys("×·⋅∗∙", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("≤⩽", "<="),
    **dict.fromkeys("≥⩾", ">="),
    "≠": "!=",
    "∣": "|",
    "𝜕": "∂",
    "**": "^",
}
_PRIMES = {**dict.fromkeys("'′’‘ʹʼ´", 1), **dict.fromkeys('″”"', 2), "‴": 3}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_HINTS = {
    "!": "write factorial(n)",
    "∫": "write integral(integrand, s, from, to)",
    "∑": "write sum(term, i, first, last)",
    "~": 'give a random quantity in parameters, as in X = "normal(0, 1)"',
    "&": "write 'and'",
    "@": "a matrix times a vector is A*y",
    "∘": 'write X*dW, and set calculus = "stratonovich"',
    "%": "write mod(x, p)",
    "\\": "LaTeX is not read; write sin(t), a/b, lambda",
    **dict.fromkeys("{}", "use round brackets"),
    **dict.fromkeys(DOTS, "write y' for a derivative"),
}
_NOT_IN_NAMES = rf"\W{_SUPERSCRIPTS}ʹʼ¼½¾"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\u2060-\u2062\ufeff]+)"
    r"|(?P<number>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<name>∞|[^\d{_NOT_IN_NAMES}][^{_NOT_IN_NAMES}]*)"
    rf"|(?P<power>⁻?[{_SUPERSCRIPTS[:-1]}]+)"
    r"|(?P<sign>\.\.|\*\*|[<>=!]=|.)",
    re.DOTALL,
)
_SIGNS = {"..", "<=", ">=", "==", "!=", *"+-*/^<>=()[],;|∂∇√"}
KEYWORDS = frozenset({"and", "or", "not", "for", "in"})


class Token(NamedTuple):
    """A number, a name or a sign in its plain spelling, with the place where it was typed."""

    kind: Literal["number", "name", "sign", "end"]
    text: str
    span: Span


def plain_name(name: str) -> str:
    """Give one spelling to letters that only differ in type, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Tell whether the whole text is one name, and no keyword."""
    match = _TOKEN.fullmatch(text)
    return match is not None and match.lastgroup == "name" and text not in KEYWORDS


def tokenize(source: Span) -> list[Token]:
    """Return the tokens of a text, with a last one that marks its end."""
    tokens: list[Token] = []
    for match in _TOKEN.finditer(source.text, source.start, source.end):
        span = Span(source.field, source.text, match.start(), match.end())
        tokens += _read(str(match.lastgroup), match.group(), span)
    return [*tokens, Token("end", "", Span(source.field, source.text, source.end, source.end))]


def _read(group: str, text: str, span: Span) -> Iterator[Token]:
    if group == "number":
        yield Token("number", text.replace("−", "-"), span)
    elif text == "∆":
        yield Token("sign", "∇", span)
        yield from _read("power", "²", span)
    elif group == "name":
        yield Token("sign" if text in KEYWORDS else "name", plain_name(text), span)
    elif group == "power":
        yield Token("sign", "^", span)
        yield Token("number", plain_name(text).replace("−", "-"), span)
    elif text in _PRIMES:
        yield from [Token("sign", "'", span)] * _PRIMES[text]
    elif group == "sign":
        sign = _SPELLINGS.get(text, text)
        if sign not in _SIGNS:
            shown = f"'{text}'" if text.isprintable() else f"U+{ord(text):04X}"
            raise span.error(f"unexpected character {shown}" + (f"; {_HINTS[text]}" if text in _HINTS else ""))
        yield Token("sign", sign, span)
