"""Build a covariance from text. The text is parsed, and none of it is evaluated."""

import ast
import inspect
import re
from collections.abc import Callable

import numpy as np

from jaxce import covariance, layered
from jaxce.covariance import Covariance
from jaxce.covariance.parameters import Parameter

FAMILIES: dict[str, Callable[..., Covariance]] = {
    family.__name__.lower(): family
    for family in (
        covariance.Matern,
        covariance.Exponential,
        covariance.Gaussian,
        covariance.Spherical,
        covariance.PoweredExponential,
        covariance.Cauchy,
        covariance.QuasiMatern,
        covariance.Nugget,
        layered.Separable,
        layered.Constant,
        layered.Periodic,
        layered.Coregional,
    )
}
_FORM = "write sums and products of families, such as 'matern(smoothness=1.5) + nugget'"


def parse_covariance(text: str) -> Covariance | None:
    """Return the model that ``text`` describes, or None for "auto".

    Upper and lower case are alike, and the ``repr`` of a covariance can be read back.

    Example:
        >>> parse_covariance("matern(range=(none, 4), smoothness=1.5) + NUGGET")
        Matern(range=(None, 4), smoothness=1.5) + Nugget()
    """
    spelt = " ".join(text.lower().replace("\N{LATIN SMALL LETTER E WITH ACUTE}", "e").split())
    spelt = re.sub(r"(?<=powered)[-_ ]|(?<=quasi)[-_ ]", "", spelt)
    if spelt == "auto":
        return None
    try:
        return _model(ast.parse(spelt, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"Cannot read {text[:80]!r}; {_FORM}.") from None
    except (TypeError, OverflowError) as error:
        raise ValueError(f"Cannot read {text[:80]!r}: {error}") from None


def _model(node: ast.expr) -> Covariance:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _model(left) + _model(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _model(left) * _model(right)
        case ast.Name(name):
            return _family(name, [], [])
        case ast.Call(ast.Name(name), positional, keywords):
            return _family(name, positional, keywords)
    raise ValueError(f"{ast.unparse(node)[:80]!r} is no covariance; {_FORM}.")


def _family(name: str, positional: list[ast.expr], keywords: list[ast.keyword]) -> Covariance:
    if name not in FAMILIES:
        raise ValueError(f"There is no family {name!r}; there are {', '.join(FAMILIES)}.")
    family = FAMILIES[name]
    given: dict[str, object] = {}
    argument = _model if family is layered.Separable else _value
    known = list(inspect.signature(family).parameters)
    for keyword in keywords:
        if keyword.arg not in known:
            listed = ", ".join(each for each in known if each not in _OPTIONS)
            raise ValueError(f"{family.__name__} has no {keyword.arg!r}; it has {listed}.")
        if keyword.arg in given:
            raise ValueError(f"{family.__name__}'s {keyword.arg} is given twice.")
        given[keyword.arg] = _READERS.get(keyword.arg, argument)(keyword.value)
    values = [argument(each) for each in positional]
    if family is layered.Separable and len(values) + len(given.keys() - _OPTIONS) != 2:
        raise ValueError(
            "Separable takes two covariances, across the layers and within them, as in "
            "'separable(exponential, matern)'."
        )
    inspect.signature(family).bind(*values, **given)
    return family(*values, **given)


def _starts(node: ast.expr) -> dict[object, Parameter]:
    if not isinstance(node, ast.Dict):
        raise ValueError("init takes starting values by name, as in init={'range': 5}.")
    pairs = zip(node.keys, node.values, strict=True)
    return {getattr(key, "value", getattr(key, "id", None)): _value(value) for key, value in pairs}


def _ties(node: ast.expr) -> object:
    match node:
        case ast.Name(name) | ast.Constant(str(name)):
            return name
        case ast.Tuple(entries) | ast.List(entries):
            return [_ties(entry) for entry in entries]
        case ast.Dict(keys, values):
            return {key and _ties(key): _ties(tie) for key, tie in zip(keys, values, strict=True)}
    raise ValueError("tie takes names of parameters, as in tie=range or tie={range: short}.")


def _rank(node: ast.expr) -> int | None:
    match node:
        case ast.Name("none"):
            return None
        case ast.Constant(int(number)):
            return number
    raise ValueError(f"rank is a whole number of at least 1, not {ast.unparse(node)[:80]!r}.")


_OPTIONS = ("init", "tie")
_READERS = {"init": _starts, "tie": _ties, "rank": _rank}


def _value(node: ast.expr) -> Parameter:
    match node:
        case ast.Name("none"):
            return None
        case ast.Constant(int(number) | float(number)):
            return float(number)
        case ast.UnaryOp(
            ast.USub() | ast.UAdd() as sign, ast.Constant(int(number) | float(number))
        ):
            return float(-number if isinstance(sign, ast.USub) else number)
        case ast.Tuple(entries) | ast.List(entries) if entries:
            values = tuple(map(_value, entries))
            if len({np.shape(value) for value in values}) > 1:
                raise ValueError(f"The rows of {ast.unparse(node)[:80]} differ in length.")
            return values
    raise ValueError(f"{ast.unparse(node)[:80]!r} is not a number, None, or a list of them.")
