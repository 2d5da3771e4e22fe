"""Exact first and second derivatives of a scheme's expressions, with respect to species or parameters.

This is forward-mode automatic differentiation. Each node f(a, b, ...) of the tree passes on

    grad f = sum_i f_i grad a_i        hess f = sum_i f_i hess a_i + sum_ij f_ij grad a_i grad a_j'

for all states at once. Comparisons, `floor` and `ceil` have the slope 0. `min`, `max`, `abs` and `where` have the
slope of the branch that holds.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mesolve._kernels import Floats
from mesolve.model.expressions import Call, Name, Node, Number
from mesolve.model.limits import MAX_REACTANTS
from mesolve.model.system import System

_STEPS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "floor": np.floor,
    "ceil": np.ceil,
}
# The functions whose value can jump.
DISCONTINUOUS = frozenset([*_STEPS, "mod"])


def _gamma(a: Any) -> tuple[Any, Any, Any]:
    value, slope = special.gamma(a), special.digamma(a)
    return value, value * slope, value * (slope**2 + special.polygamma(1, a))


# Each smooth function of one argument: its value, its slope and its curvature.
_SMOOTH: dict[str, Callable[[Any], tuple[Any, Any, Any]]] = {
    "exp": lambda a: (np.exp(a),) * 3,
    "log": lambda a: (np.log(a), 1 / a, -1 / a**2),
    "log2": lambda a: (np.log2(a), 1 / (a * math.log(2)), -1 / (a**2 * math.log(2))),
    "log10": lambda a: (np.log10(a), 1 / (a * math.log(10)), -1 / (a**2 * math.log(10))),
    "sqrt": lambda a: (np.sqrt(a), 0.5 * a**-0.5, -0.25 * a**-1.5),
    "sin": lambda a: (np.sin(a), np.cos(a), -np.sin(a)),
    "cos": lambda a: (np.cos(a), -np.sin(a), -np.cos(a)),
    "tan": lambda a: (np.tan(a), np.cos(a) ** -2, 2 * np.tan(a) / np.cos(a) ** 2),
    "tanh": lambda a: (np.tanh(a), np.cosh(a) ** -2, -2 * np.tanh(a) / np.cosh(a) ** 2),
    "gamma": _gamma,
    "factorial": lambda a: _gamma(a + 1),
}


class Derivatives(NamedTuple):
    """Indexed by expression, state, and then once or twice by direction. `hessian` is None unless it was asked for."""

    value: Floats
    gradient: Floats
    hessian: Floats | None


def differentiate(
    system: System,
    expressions: Sequence[Node],
    states: ArrayLike,
    variables: Sequence[str] | Mapping[str, Floats],
    *,
    second: bool = False,
    time: float = 0.0,
) -> Derivatives:
    """Expressions with abbreviations written out, such as `system.structure.expressions`, at each state.

    `variables` names species or parameters, with one direction for each. Or it maps each name to its rate of change
    along every direction. A parameter that is defined by others follows them, unless it was given a value.
    """
    seeds = variables if isinstance(variables, Mapping) else dict(zip(variables, np.eye(len(variables)), strict=True))
    rows = np.asarray(states, np.float64).reshape(-1, len(system.species))
    shape, size = (len(expressions), len(rows)), max(map(len, seeds.values()), default=0)
    value, gradient = np.empty(shape), np.zeros((*shape, size))
    hessian = np.zeros((*shape, size, size)) if second else None
    forward = _ForwardPass(system, rows, seeds, second, time)
    with np.errstate(all="ignore"):
        for k, jet in enumerate(map(forward.of, expressions)):
            value[k] = jet.value
            if jet.gradient is not None:
                gradient[k] = jet.gradient.T
            if jet.hessian is not None and hessian is not None:
                hessian[k] = jet.hessian.T
    return Derivatives(value, gradient, hessian)


def propensity_gradients(system: System, states: ArrayLike, parameters: Sequence[str], time: float = 0.0) -> Floats:
    """The derivative of each propensity with respect to each parameter, indexed by state, reaction and parameter."""
    rows = np.asarray(states, np.float64).reshape(-1, len(system.species))
    rates = system.structure.expressions[: len(system.changes)]
    gradients = differentiate(system, rates, rows, parameters, time=time).gradient
    for r, needed in enumerate(system.reactants):
        used = np.flatnonzero(needed)
        if system.structure.mass_action[r]:
            gradients[r] *= special.binom(rows[:, used], needed[used]).prod(axis=1)[:, None]
        gradients[r, (rows[:, used] < needed[used]).any(axis=1)] = 0
    return gradients.transpose(1, 0, 2)


class _Jet(NamedTuple):
    """The last axis runs over the states, or has length 1. None is a derivative that vanishes everywhere."""

    value: Any
    gradient: Any = None
    hessian: Any = None


class _ForwardPass:
    def __init__(self, system: System, states: Floats, seeds: Mapping[str, Floats], second: bool, time: float) -> None:
        self._system, self._states, self._seeds, self._second, self._time = system, states, seeds, second, time
        self._constants = system.structure.table.named(system.constants)
        self._follows = any(name not in system.structure.names.species for name in seeds)
        # An abbreviation is one object wherever it is used, so it is worked out once.
        self._known: dict[int, _Jet] = {}

    def of(self, node: Node) -> _Jet:
        if isinstance(node, Number):
            return _Jet(np.float64(node.text))
        if (jet := self._known.get(id(node))) is None:
            jet = self._known[id(node)] = self._name(node) if isinstance(node, Name) else self._call(node)
        return jet

    def _name(self, node: Name) -> _Jet:
        name, names = node.name, self._system.structure.names
        seed = np.asarray(self._seeds[name], np.float64)[:, None] if name in self._seeds else None
        if name in names.species:
            return _Jet(self._states[:, names.species[name]], seed)
        if name not in self._constants:
            return _Jet(np.float64(self._time if name == names.time else math.pi))
        value = np.float64(self._constants[name])
        if seed is None and self._follows and name not in self._system.overridden:
            return self.of(names.constants[name])._replace(value=value)
        return _Jet(value, seed)

    def _call(self, node: Call) -> _Jet:
        function, parts = node.function, [self.of(argument) for argument in node.arguments]
        a, b = parts[0], parts[-1]
        if function in _STEPS:
            return _Jet(_STEPS[function](*(part.value for part in parts)) * np.float64(1))
        if function in _SMOOTH:
            return self._composed(a, *_SMOOTH[function](a.value))
        match function:
            case "+" | "-":
                return _sum(a, b if function == "+" else _scaled(b, -1.0))
            case "unary -" | "abs":
                return _scaled(a, np.sign(a.value) if function == "abs" else -1.0)
            case "*":
                return self._product(a, b)
            case "/":
                return self._product(a, self._power(b, _Jet(-1.0)))._replace(value=a.value / b.value)
            case "^":
                return self._power(a, b)
            case "mod":
                return _sum(a, _scaled(b, -np.floor(a.value / b.value)))
            case "min" | "max":
                return reduce(lambda x, y: _chosen((x.value <= y.value) == (function == "min"), x, y), parts)
            case "where":
                return _chosen(a.value != 0, parts[1], b)
        return self._binomial(a, b)

    def _composed(self, a: _Jet, value: Any, slope: Any, curvature: Any) -> _Jet:
        if a.gradient is None:
            return _Jet(value)
        bend = _times(curvature, a.gradient[:, None] * a.gradient) if self._second else None
        return _Jet(value, _times(slope, a.gradient), _plus(_times(slope, a.hessian), bend))

    def _product(self, a: _Jet, b: _Jet) -> _Jet:
        hessian = _plus(_times(a.value, b.hessian), _times(b.value, a.hessian))
        if self._second and a.gradient is not None and b.gradient is not None:
            hessian = _plus(hessian, a.gradient[:, None] * b.gradient + b.gradient[:, None] * a.gradient)
        return _Jet(a.value * b.value, _plus(_times(a.value, b.gradient), _times(b.value, a.gradient)), hessian)

    def _power(self, a: _Jet, b: _Jet) -> _Jet:
        x, k = a.value, b.value
        if a.gradient is None and b.gradient is None:
            return _Jet(x**k)
        slope = _times(x ** (k - 1), k)
        jet = self._composed(a, x**k, slope, _times(x ** (k - 2), k * (k - 1)) if self._second else None)
        if b.gradient is None:
            return jet
        # 0^k does not change with k.
        log = np.log(np.where(x == 0, 1.0, x))
        jet = _sum(jet, self._composed(b, 0.0, jet.value * log, jet.value * log**2))
        if self._second and a.gradient is not None:
            crossed = a.gradient[:, None] * b.gradient + b.gradient[:, None] * a.gradient
            return jet._replace(hessian=jet.hessian + _times(x ** (k - 1) + slope * log, crossed))
        return jet

    def _binomial(self, n: _Jet, k: _Jet) -> _Jet:
        if k.gradient is None and np.ndim(k.value) == 0 and k.value == np.floor(k.value) <= MAX_REACTANTS:
            factors = (_scaled(_sum(n, _Jet(-j)), 1 / (j + 1)) for j in range(int(k.value)))
            return reduce(self._product, factors, _Jet(np.float64(k.value >= 0)))
        top, first, rest = (
            self._composed(a, 0.0, special.digamma(a.value + 1), special.polygamma(1, a.value + 1))
            for a in (n, k, _sum(n, _scaled(k, -1.0)))
        )
        return self._composed(_sum(top, _scaled(_sum(first, rest), -1.0)), *(special.binom(n.value, k.value),) * 3)


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _times(factor: Any, derivative: Any) -> Any:
    """A derivative that is zero stays zero, even where the factor is infinite."""
    if derivative is None:
        return None
    product = factor * derivative
    return product if np.isfinite(product).all() else np.where(derivative == 0, 0.0, product)


def _sum(a: _Jet, b: _Jet) -> _Jet:
    return _Jet(*map(_plus, a, b))


def _scaled(a: _Jet, factor: Any) -> _Jet:
    return _Jet(*(None if part is None else factor * part for part in a))


def _chosen(condition: Any, a: _Jet, b: _Jet) -> _Jet:
    def pick(x: Any, y: Any) -> Any:
        return None if x is None and y is None else np.where(condition, _plus(x, 0.0), _plus(y, 0.0))

    return _Jet(*map(pick, a, b))
