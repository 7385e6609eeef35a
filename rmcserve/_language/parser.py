"""A precedence-climbing parser. Runs of one precedence become flat chains, so a long sum is not deep."""

import math
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import islice, takewhile

from rmcserve._language.builtins import STATISTICS
from rmcserve._language.syntax import Loop, Statement, Syntax
from rmcserve._language.tokens import Token, tokenize
from rmcserve._problem import limits
from rmcserve._problem.errors import ProblemError, Span

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_NOT, _NEGATION = 3, 7
_PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_CLOSING = {"(": ")", "[": "]"}
_SEPARATORS = (",", ";", "and")
_OPERAND_SIGNS = ("(", "[", "∂", "∇", "√")


def parse_expression(source: Span, variables: Collection[str] = ()) -> Syntax:
    """Parse one expression. The `variables` are the names x for which `dy/dx` is a derivative."""
    parser = _Parser(source, variables)
    expression = parser.expression()
    parser.finish()
    return expression


def parse_expressions(source: Span) -> list[Syntax]:
    """Parse a list of expressions with commas between them."""
    parser = _Parser(source, ())
    expressions = [parser.expression()]
    while parser.take(","):
        expressions.append(parser.expression())
    parser.finish()
    return expressions


def parse_statement(source: Span, variables: Collection[str] = ()) -> Statement:
    """Parse one equation, with its `for` loops."""
    return _statements(source, variables, may_chain=False)[0]


def split_statements(source: Span) -> list[Span]:
    """Split a text such as `y(0) = 0, y'(0) = 1` into its equations. A text with a `for` is one statement."""
    tokens = _outside_brackets(source)
    if any(token.text == "for" for token in tokens):
        return [source]
    parts, start, has_equals = [], source.start, False
    for at, token in enumerate(tokens):
        has_equals |= token.text == "="
        if has_equals and token.text in _SEPARATORS:
            ahead = takewhile(lambda later: later.text not in _SEPARATORS, islice(tokens, at + 1, None))
            if any(later.text == "=" for later in ahead):
                parts.append(replace(source, start=start, end=token.span.start))
                start, has_equals = tokens[at].span.end, False
    return [*parts, replace(source, start=start)]


def parse_statements(source: Span, variables: Collection[str] = ()) -> list[Statement]:
    """Parse a text that may list several equations, or chain them as in `y(0) = y(1) = 0`."""
    return [each for part in split_statements(source) for each in _statements(part, variables, may_chain=True)]


def _statements(source: Span, variables: Collection[str], may_chain: bool) -> list[Statement]:
    """Each side but the last equals the last."""
    parser = _Parser(source, variables)
    sides = [parser.expression()]
    parser.expect("=")
    sides.append(parser.expression())
    while may_chain and parser.take("="):
        sides.append(parser.expression())
    loops = parser.loops()
    parser.finish()
    return [Statement(side, sides[-1], loops, source) for side in sides[:-1]]


def _call(name: str, span: Span, *arguments: Syntax) -> Syntax:
    return Syntax("call", span, parts=(Syntax("name", span, name), *arguments))


def _outside_brackets(source: Span) -> list[Token]:
    outside, depth = [], 0
    for token in tokenize(source):
        depth += (token.text in _CLOSING) - (token.text in _CLOSING.values())
        outside += [token] * (depth == 0)
    return outside


class _Parser:
    """A cursor over the tokens of one text, with a method for each rule of the grammar."""

    def __init__(self, source: Span, variables: Collection[str]) -> None:
        self.tokens = tokenize(source)
        self.variables = variables
        self.at = 0
        self.depth = 0
        self.partners = self._pair_brackets()

    def _pair_brackets(self) -> dict[int, int]:
        partners, opened = {}, []
        for at, token in enumerate(self.tokens):
            if token.text in _CLOSING:
                opened.append(at)
            elif token.text in _CLOSING.values():
                if not opened or _CLOSING[self.tokens[opened[-1]].text] != token.text:
                    raise token.span.error(f"this '{token.text}' closes nothing")
                partners[opened.pop()] = at
        if opened:
            raise self.tokens[opened[-1]].span.error(f"this '{self.tokens[opened[-1]].text}' is never closed")
        return partners

    def peek(self, ahead: int = 0) -> Token:
        """Look at a token ahead, without taking it."""
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def take(self, sign: str) -> bool:
        """Take the next token if it is this sign, and tell whether it was."""
        is_next = self.peek().text == sign
        self.at += is_next
        return is_next

    def expect(self, sign: str) -> None:
        """Take this sign, which must come next."""
        if not self.take(sign):
            raise self.unexpected(f"'{sign}'")

    def finish(self) -> None:
        """Refuse any text that is left."""
        if self.peek().kind != "end":
            raise self.unexpected("an operator or the end of the text")

    def since(self, first: Span) -> Span:
        """Return the span from `first` to the last token taken."""
        return first.to(self.tokens[self.at - 1].span)

    def unexpected(self, wanted: str) -> ProblemError:
        """Make the error for the next token, with a remedy for the usual slips."""
        token, previous = self.peek(), self.tokens[self.at - 1]
        if token.kind == "end":
            return token.span.error(f"expected {wanted}, but the text ends")
        after_operand = previous.kind in ("number", "name") or previous.text in (")", "]", "'")
        if after_operand and (token.kind in ("number", "name") or token.text in ("(", "∂", "∇", "√")):
            if "\n" in token.span.text[previous.span.end : token.span.start]:
                return token.span.error("a second line starts here; give a list with one text for each")
            if previous.kind == "number" and self.tokens[self.at - 2].text == "^" and token.text == "(":
                return token.span.error("an operator is missing; the power of a function is written sin(t)^2")
            call = f" or {previous.span}({token.span})" if previous.kind == "name" else ""
            return token.span.error(f"an operator is missing; write {previous.span}*{token.span}{call}")
        hints = {
            "|": "; write abs(x) for |x|",
            "=": "; a comparison is written ==",
            ",": "; decimals take a point, and each item its own text",
            ";": "; give each item its own text",
        }
        return token.span.error(f"expected {wanted}, not '{token.span}'{hints.get(token.text, '')}")

    def deeper(self) -> None:
        """Count one more level of nesting, within the limit."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise self.peek().span.error(f"nested deeper than the limit of {limits.NESTING} levels")

    def loops(self) -> tuple[Loop, ...]:
        """Read the clauses `for i in first..last` after an equation."""
        loops: list[Loop] = []
        while self.take("for") or (loops and self.take(",")):
            name = self.peek()
            if name.kind != "name":
                raise self.unexpected("the name of an index")
            self.at += 1
            self.expect("in")
            first = self.expression()
            self.expect("..")
            loops.append(Loop(name.text, first, self.expression()))
        return tuple(loops)

    def expression(self, above: int = 0) -> Syntax:
        """Read as far as operators bind tighter than `above`."""
        depth, first = self.depth, self.peek().span
        self.deeper()
        left = self.operand()
        while (precedence := _PRECEDENCE.get(self.peek().text, 0)) > above:
            parts, signs = [left], []
            while _PRECEDENCE.get(self.peek().text) == precedence:
                signs.append(self.peek().text)
                self.at += 1
                parts.append(self.expression(precedence))
            left = Syntax("chain", self.since(first), parts=tuple(parts), signs=tuple(signs))
        self.depth = depth
        return left

    def operand(self) -> Syntax:
        """Read a term with its prefix sign and its power. As in finance, x^+ is max(x, 0)."""
        token = self.peek()
        if self.take("-") or self.take("+") or self.take("not"):
            inner = self.expression(_NOT if token.text == "not" else _NEGATION)
            return Syntax("prefix", self.since(token.span), token.text, (inner,))
        base = self.postfixes(self.leibniz() or self.atom(), token.span)
        if not self.take("^"):
            return base
        after = self.peek(1)
        if after.kind in ("sign", "end") and after.text not in _OPERAND_SIGNS and self.take("+"):
            return _call("max", self.since(token.span), base, Syntax("number", token.span, "0"))
        exponent = self.expression(_NEGATION)
        return Syntax("chain", self.since(token.span), parts=(base, exponent), signs=("^",))

    def atom(self) -> Syntax:
        """Read a number, a name, a list, a bracket, or an operator sign with its argument."""
        token = self.peek()
        if token.kind in ("number", "name"):
            self.at += 1
            if token.kind == "name":
                return Syntax("name", token.span, token.text)
            if math.isinf(float(token.text)):
                raise token.span.error("this number is too large for double precision")
            return Syntax("number", token.span, token.text)
        if token.text in ("∂", "∇", "√"):
            self.deeper()
            self.at += 1
            return self.partial(token.span) if token.text == "∂" else self.operator(token)
        if self.take("["):
            items = self.items("]")
            return Syntax("list", self.since(token.span), parts=items)
        if not self.take("("):
            raise self.unexpected("a number, a name or '('")
        inner = self.expression()
        self.expect(")")
        return inner

    def order(self) -> int:
        """Read the 2 of ∂² or ∇². It is 1 if there is no power."""
        if self.peek().text != "^" or not re.fullmatch("[1-9]", self.peek(1).text):
            return 1
        self.at += 2
        return int(self.peek(-1).text)

    def argument(self) -> Syntax:
        """Read an atom with its primes, indices and calls."""
        first = self.peek().span
        return self.postfixes(self.atom(), first)

    def operator(self, sign: Token) -> Syntax:
        """Read what follows the sign of √x, ∇u, ∇²u or ∇·v."""
        by_order = {1: "grad", 2: "laplacian"}
        name = "sqrt" if sign.text == "√" else "div" if self.take("*") else by_order.get(self.order())
        if name is None:
            raise self.since(sign.span).error("this should read ∇u, ∇²u or ∇·v")
        operand = self.argument()
        return _call(name, self.since(sign.span), operand)

    def partial(self, first: Span) -> Syntax:
        """Read what follows the first sign of ∂u/∂t, ∂²u/∂x², ∂²u/∂x∂y or ∂/∂x(k*u)."""
        order, names = self.order(), list[Token]()
        operand = None if self.peek().text == "/" else self.argument()
        self.expect("/")
        while len(names) < order and self.take("∂"):
            name = self.peek()
            if name.text not in self.variables:
                raise name.span.error("∂ needs one of the variables, and belongs in an equation; elsewhere write u_x")
            self.at += 1
            names += [name] * self.order()
        if len(names) != order:
            raise self.since(first).error("this should read ∂u/∂t, ∂²u/∂x² or ∂²u/∂x∂y")
        operand = operand or self.differentiand()
        for name in names:
            self.deeper()
            operand = Syntax("derivative", self.since(first), name.text, (operand,))
        return operand

    def differentiand(self) -> Syntax:
        """Read what follows d/dt or ∂/∂t. In d/dt y(0), the point is taken of the derivative."""
        first = self.peek()
        is_at_point = (self.peek(1).text, self.peek(2).kind, self.peek(3).text) == ("(", "number", ")")
        operand = self.atom() if is_at_point or first.text == "(" else self.argument()
        if self.peek().text in (("^",) if first.text == "(" else ("^", "*", "/")):
            span = self.since(first.span).to(self.peek().span)
            raise span.error("brackets must say how far the derivative reaches, as in d/dt(y^2) or (dy/dt)^2")
        return operand

    def items(self, closing: str, has_conditions: bool = False, is_event: bool = False) -> tuple[Syntax, ...]:
        """Read a list up to its closing bracket. In an event, as in P[N = 3], an equals sign compares."""
        items = [self.equality(self.expression()) if is_event else self.expression()]
        while self.take(","):
            items.append(self.expression())
        if has_conditions and self.take("|"):
            items.append(self.conditions())
        self.expect(closing)
        return tuple(items)

    def equality(self, left: Syntax) -> Syntax:
        """Read `= right` after `left` as a comparison, if it follows."""
        is_logical = left.text == "not" or not {*COMPARISONS, "and", "or"}.isdisjoint(left.signs)
        if is_logical or not self.take("="):
            return left
        sides = (left, self.expression(_PRECEDENCE["=="]))
        return Syntax("chain", self.since(left.span), parts=sides, signs=("==",))

    def conditions(self) -> Syntax:
        """Read the conditions after the bar of a statistic."""
        first, parts = self.peek().span, list[Syntax]()
        while not parts or self.take(",") or self.take("and"):
            parts.append(self.equality(self.expression(_PRECEDENCE["and"])))
        if self.peek().text == "or":
            raise self.peek().span.error("put brackets around a condition with 'or'")
        return Syntax("given", self.since(first), parts=tuple(parts))

    def postfixes(self, target: Syntax, first: Span) -> Syntax:
        """Read the primes, indices and calls that follow `target`."""
        while True:
            if self.take("'"):
                target = Syntax("derivative", self.since(first), parts=(target,))
            elif self.take("["):
                parts = (target, *self.items("]", has_conditions=True, is_event=target.text == "P"))
                target = Syntax("index", self.since(first), parts=parts)
            elif target.form in ("name", "index", "derivative") and self.take("("):
                parts = (target, *self.items(")", target.text in STATISTICS, is_event=target.text == "P"))
                target = Syntax("call", self.since(first), parts=parts)
            else:
                return target
            self.deeper()

    def leibniz(self) -> Syntax | None:
        """Read `dy/dt`, `dy[i]/dt`, `d(p*y)/dt`, `d/dt(p*y)`, `d^2y/dt^2` or `d2y/dt2`, if one starts here."""
        first = self.peek()
        head = re.fullmatch(r"d([2-9]?)(.*)", first.text) if first.kind == "name" else None
        if head is None:
            return None
        order, name, start = head[1], head[2], 1
        if first.text == "d" and self.peek(1).text == "^" and re.fullmatch("[2-9]", self.peek(2).text):
            order, start = self.peek(2).text, 3
        slash = start + (not name and self.peek(start).kind == "name")
        while self.at + slash in self.partners:
            slash = self.partners[self.at + slash] + 1 - self.at
        below = self.peek(slash + 1).text
        if order and (self.peek(slash + 2).text, self.peek(slash + 3).text) == ("^", order):
            end = slash + 4
        else:
            below, end = (below.removesuffix(order) if below.endswith(order) else ""), slash + 2
        if self.peek(slash).text != "/" or below[:1] != "d" or below[1:] not in self.variables:
            return None

        origin, operand = self.at, None
        self.at += start
        if name or slash > start:
            operand = self.postfixes(Syntax("name", first.span, name) if name else self.atom(), first.span)
            self.expect("/")
        self.at = origin + end
        operand = operand or self.differentiand()
        derivative = Syntax("derivative", self.since(first.span), below[1:], (operand,))
        for _ in range(1, int(order or 1)):
            self.deeper()
            derivative = replace(derivative, parts=(derivative,))
        return derivative
