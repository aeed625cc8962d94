"""Evaluates a model and its derivatives for many blocks in one call."""

from typing import Any

import numpy as np

from scenarist.problems.arrays import Floats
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
    def __init__(self, model: NonlinearModel) -> None:
        self.model = model
        self.values = Batched(model.values)
        self.first = Batched(model.derivatives.first)
        self.second = Batched(model.derivatives.second)
