"""An array of numbers that remembers which of them stand for the options of a `Choice`."""

from collections.abc import Iterator
from typing import Any

import numpy as np


class WithOptions(np.ndarray):
    """Arithmetic sees plain numbers, but a single entry is the very option that was given.

    So `x[1]` of the genes `[(0, 1), Choice([50, 100])]` is the int 50, and `np.exp(x)` works too.
    """

    _options: np.ndarray | None = None  # of the same shape; None for a gene that is no choice

    @classmethod
    def of(cls, numbers: np.ndarray, options: np.ndarray) -> "WithOptions":
        array = np.asarray(numbers).view(cls)
        array._options = options
        return array

    def __getitem__(self, index: Any) -> Any:
        numbers = np.asarray(self)[index]
        if self._options is None:
            return numbers
        options = self._options[index]
        if isinstance(numbers, np.ndarray):
            return self.of(numbers, np.asarray(options, object))
        return options if options == numbers else numbers  # it may have been overwritten

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        return (self[index] for index in range(len(self)))

    def tolist(self) -> Any:
        if self.ndim == 0:
            return self.item()
        return [each.tolist() if hasattr(each, "tolist") else each for each in self]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        if self._options is None:
            return np.asarray(self).__reduce__()
        return self.of, (np.asarray(self), self._options)
