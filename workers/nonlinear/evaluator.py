"""Evaluates a model and its derivatives for many blocks in one call."""

from copy import copy
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import Function, NonlinearModel


class Batched:
    """A CasADi function on arrays with a row per block. Failures inside it give NaN."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._calls: dict[int, tuple[Any, Any, list[Floats], list[Floats]]] = {}

    def __call__(self, *arguments: Floats | float) -> list[Floats]:
        count = len(arguments[0])  # type: ignore[arg-type]
        step = 1 << max(count.bit_length() - 3, 0)  # rounding up keeps the number of buffers small
        buffer, run, inputs, outputs = self._call_for(-(-count // step) * step)
        for own, given in zip(inputs, arguments, strict=True):
            own[:count] = given
            if count < len(own):
                own[count:] = own[0]
        try:
            run()
            failed = buffer.ret() != 0
        except RuntimeError:
            failed = True
        return [np.full_like(own[:count], np.nan) if failed else own[:count].copy() for own in outputs]

    def _call_for(self, count: int) -> tuple[Any, Any, list[Floats], list[Floats]]:
        if count not in self._calls:
            function = self._function
            buffer, run = (function if count == 1 else function.map(count)).buffer()
            inputs = [np.zeros((count, function.nnz_in(i))) for i in range(function.n_in())]
            outputs = [np.zeros((count, function.nnz_out(i))) for i in range(function.n_out())]
            for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
                for i, array in enumerate(arrays):
                    attach(i, memoryview(array))  # type: ignore[arg-type]
            self._calls[count] = buffer, run, inputs, outputs
        return self._calls[count]

    def __reduce__(self) -> tuple[Any, ...]:
        return Batched, (self._function,)


class Evaluator:
    """A model's functions of its variables measured in `units`. The bounds of `model` are in those too."""

    def __init__(self, model: NonlinearModel) -> None:
        self.model = self._given = model
        self.units = np.ones(model.n)  # the user's x is this times ours
        self.typical = np.ones(model.n)  # each variable's size, as far as the data tell, in those units
        self._values = Batched(model.values)
        self._first = Batched(model.derivatives.first)
        self._second = Batched(model.derivatives.second)
        self._factors: tuple[Floats, Floats] | None = None  # of the Jacobian's and the Hessian's entries

    def in_units(self, units: Floats, typical: Floats) -> "Evaluator":
        """Return an evaluator of the same functions. `typical` is in the user's units."""
        other, given = copy(self), self._given
        other.units, other.typical = units, typical / units
        divisor = np.append(units, np.ones(given.m))
        other.model = given.with_bounds(given.lower / divisor, given.upper / divisor)
        jacobian, hessian = given.derivatives.jacobian, given.derivatives.hessian
        other._factors = units[jacobian.columns], units[hessian.rows] * units[hessian.columns]
        if (units == 1).all():
            other._factors = None
        return other

    def values(self, x: Floats, xi: Floats) -> list[Floats]:
        """Return the objective and the rows."""
        return self._values(x if self._factors is None else x * self.units, xi)

    def first(self, x: Floats, xi: Floats) -> list[Floats]:
        """Return the objective's gradient and the nonzeros of the Jacobian."""
        if self._factors is None:
            return self._first(x, xi)
        gradient, jacobian = self._first(x * self.units, xi)
        return [gradient * self.units, jacobian * self._factors[0]]

    def second(self, x: Floats, xi: Floats, sigma: float, y: Floats | float) -> list[Floats]:
        """Return the nonzeros of the upper triangle of the Hessian of σf + y'g."""
        if self._factors is None:
            return self._second(x, xi, sigma, y)
        return [self._second(x * self.units, xi, sigma, y)[0] * self._factors[1]]
