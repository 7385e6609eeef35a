"""What all texts of one linear system share."""

import numpy as np

from rmcserve._graph.evaluation import Array
from rmcserve._io import read_array
from rmcserve._io.checks import Matrix
from rmcserve._language.declarations import checked_name
from rmcserve._language.expander import Vocabulary, split_subscript
from rmcserve._language.syntax import Statement
from rmcserve._models.linear_system.values import MatrixOperator, Quantity, Vector
from rmcserve._problem.errors import ProblemError, Span, shorten
from rmcserve._problem.keys import Data


class VectorSpace:
    """The data, the unknown's name, and the one length of all vectors and matrices."""

    def __init__(self, vocabulary: Vocabulary, data: Data, equation: Statement) -> None:
        self.vocabulary = vocabulary
        self.data: dict[str, Array | Matrix] = {}
        for key in data:
            name = checked_name(key, f"data.{shorten(key)}")
            if name in (*vocabulary.declarations, *vocabulary.variables, *self.data):
                raise ProblemError(f"'{name}' already names something else", field=f"data.{shorten(key)}")
            self.data[name] = data.read(key, read_array)
        self.unknown = self._find_unknown(equation)
        vocabulary.unknowns = {self.unknown: 0}
        self.size, self._sized_by = 0, ""
        self.functionals: list[Vector] = []
        """The w of each dot(w, y), which an atom names by its place."""
        self._places: dict[int | tuple[float], int] = {}

    def _find_unknown(self, equation: Statement) -> str:
        variables = self.vocabulary.variables
        taken = {*self.data, *self.vocabulary.declarations, *variables}
        for node in equation.walk():
            if node.form == "derivative":
                name = node.head().text
            elif node.form == "call" and node.parts[0].text == "diff":
                name = node.parts[1].head().text
            else:
                name, order = split_subscript(node.text, variables)
                name = name if order and node.text not in taken else ""
            if name.isidentifier() and name not in taken:
                return name
        hint = f"write y' = A*y + b or dy/d{variables[0]} = A*y + b, with a name for y that is not data or a parameter"
        raise equation.span.error(f"no unknown is differentiated here; {hint}")

    def measured(self, array: "Array | Matrix", span: Span) -> Quantity:
        """Check the array's shape against those seen so far, and return it as a quantity."""
        shape = array.shape
        sized = f"'{span}' " + (f"is {shape[0]:,} by {shape[1]:,}" if len(shape) > 1 else f"has length {shape[0]:,}")
        if shape[0] != shape[-1]:
            raise span.error(f"{sized}; a matrix must be square, and a vector one row or one column")
        if self.size not in (0, shape[0]):
            raise span.error(f"{sized}, but {self._sized_by}")
        self.size, self._sized_by = shape[0], self._sized_by or sized
        if isinstance(array, np.ndarray):
            return array if self.size > 1 else float(array[0])
        return MatrixOperator(array)

    def place_of(self, weights: Vector) -> int:
        """Return the place of the weights among the functionals, adding them if they are new."""
        key = id(weights) if isinstance(weights, np.ndarray) else (weights,)
        if key not in self._places:
            self._places[key] = len(self.functionals)
            self.functionals.append(weights)
        return self._places[key]
