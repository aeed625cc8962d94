"""Evaluates a model and its derivatives for many blocks in one call."""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import Function, NonlinearModel

BATCH_SIZE_BITS = 3  # batch sizes are rounded up to so many significant bits, so that few buffers are needed


class _BufferedCall(NamedTuple):
    """A CasADi function for one batch size, bound to the arrays that it reads and writes."""

    buffer: Any  # casadi.FunctionBuffer
    run: Callable[[], None]
    inputs: list[Floats]
    outputs: list[Floats]


class BatchedFunction:
    """A CasADi function on arrays with a row per block. Failures inside it give NaN."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._calls: dict[int, _BufferedCall] = {}  # by batch size

    def __call__(self, *arguments: Floats | float) -> list[Floats]:
        """Return the nonzeros of each output. Arguments after the first may be shared by all blocks."""
        count = len(arguments[0])  # type: ignore[arg-type]
        granularity = 1 << max(count.bit_length() - BATCH_SIZE_BITS, 0)
        size = (count + granularity - 1) // granularity * granularity
        if size not in self._calls:
            self._calls[size] = self._buffered_call(size)
        buffer, run, inputs, outputs = self._calls[size]

        for array, argument in zip(inputs, arguments, strict=True):
            array[:count] = argument
            if count < size:
                array[count:] = array[0]
        try:
            run()
            failed = buffer.ret() != 0
        except RuntimeError:
            failed = True
        if failed:
            return [np.full_like(array[:count], np.nan) for array in outputs]
        return [array[:count].copy() for array in outputs]

    def _buffered_call(self, size: int) -> _BufferedCall:
        function = self._function
        mapped = function if size == 1 else function.map(size)
        buffer, run = mapped.buffer()
        inputs = [np.zeros((size, function.nnz_in(i))) for i in range(function.n_in())]
        outputs = [np.zeros((size, function.nnz_out(i))) for i in range(function.n_out())]
        for i, array in enumerate(inputs):
            buffer.set_arg(i, array.data)
        for i, array in enumerate(outputs):
            buffer.set_res(i, array.data)
        return _BufferedCall(buffer, run, inputs, outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function without its buffers."""
        return BatchedFunction, (self._function,)


class _ChainRule(NamedTuple):
    """The factors that a change of units puts on the nonzeros of the derivatives."""

    jacobian: Floats
    hessian: Floats


class Evaluator:
    """A model's objective f and rows g, as functions of its variables measured in `units`.

    The bounds of `model` are in those units too. Arguments and results have a row per block.
    """

    def __init__(self, model: NonlinearModel) -> None:
        self.model = model
        self.units = np.ones(model.n)  # the user's x is this times ours
        self.typical_sizes = np.ones(model.n)  # of the variables, as far as the data tell, in those units
        self.user_model = model  # with its bounds in the user's units
        self.chain_rule: _ChainRule | None = None  # None in the user's units
        self._values = BatchedFunction(model.values)
        self._first = BatchedFunction(model.derivatives.first)
        self._second = BatchedFunction(model.derivatives.second)

    def in_units(self, units: Floats, typical_sizes: Floats) -> "Evaluator":
        """Return an evaluator of the same functions in other units. Both arguments are in the user's."""
        model = self.user_model
        divisor = np.append(units, np.ones(model.m))
        other = copy(self)
        other.model = model.with_bounds(model.lower / divisor, model.upper / divisor)
        other.units = units
        other.typical_sizes = typical_sizes / units
        other.chain_rule = None
        if (units != 1).any():
            jacobian, hessian = model.derivatives.jacobian, model.derivatives.hessian
            other.chain_rule = _ChainRule(
                units[jacobian.columns], units[hessian.rows] * units[hessian.columns]
            )
        return other

    def values(self, x: Floats, xi: Floats) -> list[Floats]:
        """Return the objective and the rows."""
        return self._values(x if self.chain_rule is None else x * self.units, xi)

    def first_derivatives(self, x: Floats, xi: Floats) -> list[Floats]:
        """Return the objective's gradient and the nonzeros of the Jacobian."""
        if self.chain_rule is None:
            return self._first(x, xi)
        gradient, jacobian = self._first(x * self.units, xi)
        return [gradient * self.units, jacobian * self.chain_rule.jacobian]

    def second_derivatives(self, x: Floats, xi: Floats, sigma: float, y: Floats | float) -> list[Floats]:
        """Return, as a list of one array, the nonzeros of the upper triangle of the Hessian of σf + y'g."""
        if self.chain_rule is None:
            return self._second(x, xi, sigma, y)
        (hessian,) = self._second(x * self.units, xi, sigma, y)
        return [hessian * self.chain_rule.hessian]
