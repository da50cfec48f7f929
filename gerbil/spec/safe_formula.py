"""A model formula that is known to run no code of its author's.

A formula's factors are evaluated as Python. A spec may come from someone else's file, so its
formulas may hold only the nodes and functions that are listed here.
"""

import ast

from gerbil.compute import limits
from gerbil.errors import GerbilError
from gerbil.spec import formulas
from gerbil.spec.expression import ARITHMETIC, COMPARISONS

SPLINES = ("bs", "cr", "cc")
_WITH_OPTIONS = ("C", "standardize", "scale", *SPLINES)
_PLAIN = ("I", "center", "codes", "abs")
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
_NUMPY = {
    **dict.fromkeys(["abs", "absolute", "arcsinh", "ceil", "cos", "exp", "expm1", "floor"], 1),
    **dict.fromkeys(["log", "log10", "log1p", "log2", "sin", "sqrt", "square", "tanh"], 1),
    **dict.fromkeys(["maximum", "minimum", "power"], 2),
    **dict.fromkeys(["clip", "where"], 3),
}
# Beyond any real analysis, so that a formula from a file cannot use up the time or the memory.
_MOST_TERMS, _MOST_FACTORS, _MOST_DF, _HIGHEST_POWER = 200, 5, 50, 20


class SafeFormula:
    """Its factors are trees of the expression language, with a few more functions.

    Their names are the columns' own, and a NumPy function has lost its ``np.``.
    """

    def __init__(self, text: str) -> None:
        self.text, self.names = text, list[str]()
        if not isinstance(text, str) or len(text) > limits.EXPRESSION_LENGTH:
            raise GerbilError("An Analysis's formula must be a short string such as 'y ~ x'.")
        try:
            sides = formulas.parse(text)
            left, right = ([[*map(self._parsed, term)] for term in side] for side in sides)
        except GerbilError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise self._error(
                f"cannot be read: {error}. Write it like "
                "'y ~ x + C(g)', with Q('name') around names that hold spaces or dots"
            ) from None
        if len(right) > _MOST_TERMS or max(map(len, right), default=0) > _MOST_FACTORS:
            raise self._error(
                f"has over {_MOST_TERMS} terms, or one of over {_MOST_FACTORS} factors"
            )
        self.outcome = left[0][0] if [*map(len, left)] == [1] else None
        self.terms = [factors for factors in right if factors]

    def _error(self, problem: str) -> GerbilError:
        return GerbilError(f"The Analysis's formula {self.text[:200]!r} {problem}.")

    def _parsed(self, code: str) -> ast.expr:
        tree = ast.parse(code, mode="eval").body
        match tree:
            case ast.BinOp(op=ast.BitOr()):
                raise self._error(
                    "holds a |. For random effects give the model 'mixed', with groups= and "
                    "re_formula="
                )
        return self._checked(tree, 0)

    def _checked(self, node: ast.expr, depth: int) -> ast.expr:
        def inner(child: ast.expr) -> ast.expr:
            return self._checked(child, depth + 1)

        def side(child: ast.expr) -> ast.expr:
            return child if isinstance(getattr(child, "value", None), str) else inner(child)

        if depth > limits.EXPRESSION_DEPTH:
            raise self._error("is nested too deeply")
        match node:
            case (
                ast.Name(id=name)
                | ast.Call(
                    func=ast.Name(id="Q"),
                    args=[ast.Constant(value=str(name) | int(name))],
                    keywords=[],
                )
            ):
                self.names += [str(name)] * (str(name) not in self.names)
                return ast.Name(str(name))
            case ast.Constant(value=int(number) | float(number)) if abs(number) < 1e300:
                return node
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert() as op, operand=operand):
                return ast.UnaryOp(ast.Not() if isinstance(op, ast.Invert) else op, inner(operand))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                joiner = ast.And() if isinstance(op, ast.BitAnd) else ast.Or()
                return ast.BoolOp(joiner, [inner(left), inner(right)])
            case ast.BinOp(op=op, left=left, right=right) if type(op) in ARITHMETIC:
                if not _is_huge(node):
                    return ast.BinOp(inner(left), op, inner(right))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in COMPARISONS:
                return ast.Compare(side(left), [op], [side(right)])
            case ast.Call(
                func=ast.Attribute(value=ast.Name(id="np"), attr=name), args=args, keywords=[]
            ) if _NUMPY.get(name) == len(args):
                return ast.Call(ast.Name(name), list(map(inner, args)), [])
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _PLAIN:
                return ast.Call(node.func, [inner(only)], [])
            case ast.Call(func=ast.Name(id=name), args=[first, *rest]) if name in _WITH_OPTIONS:
                if _are_options(rest, node.keywords, name in SPLINES):
                    return ast.Call(node.func, [inner(first), *rest], node.keywords)
        raise self._error(
            f"holds {ast.unparse(node)[:60]}, which an Analysis cannot use. It may hold columns, "
            f"numbers, arithmetic, comparisons, {', '.join([*_PLAIN, *_WITH_OPTIONS])}, Q, and "
            f"np.{', np.'.join(sorted(_NUMPY))}. Write options as literals, and make anything else "
            "a column of Spec's derived"
        )


def names_in(node: ast.AST) -> set[str]:
    """Of columns: those of functions and of their options are left out."""
    if isinstance(node, ast.Name):
        return {node.id}
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        children = [*node.args[: 1 if getattr(node.func, "id", "") in _WITH_OPTIONS else None]]
    return set[str]().union(*map(names_in, children))


def _are_options(args: list[ast.expr], keywords: list[ast.keyword], of_spline: bool) -> bool:
    counts = [*args, *(k.value for k in keywords if k.arg in ("df", "degree"))]
    if of_spline and any(
        isinstance(n := getattr(c, "value", 0), int) and n > _MOST_DF for c in counts
    ):
        return False
    values = [*args, *(k.value for k in keywords)]
    return all(k.arg for k in keywords) and all(map(_is_literal, values))


def _is_literal(node: ast.expr) -> bool:
    match node:
        case (
            ast.Constant() | ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float()))
        ):
            return True
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return all(map(_is_literal, items))
        case ast.Name(id=name):
            return name in _CONTRASTS
        case ast.Call(func=ast.Name(id=name)) if name in _CONTRASTS:
            return _are_options(node.args, node.keywords, False)
    return False


def _is_huge(node: ast.BinOp) -> bool:
    """Whether it is a power of numbers alone, which could take Python for ever to compute."""
    if not isinstance(node.op, ast.Pow) or any(isinstance(n, ast.Name) for n in ast.walk(node)):
        return False
    small = isinstance(node.right, ast.Constant) and isinstance(node.left, ast.Constant)
    return not (small and isinstance(n := node.right.value, int | float) and n <= _HIGHEST_POWER)  # type: ignore[attr-defined]
