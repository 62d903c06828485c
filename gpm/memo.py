"""Keeps what a method has returned, for as long as its object lives."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def memoized(method: Method) -> Method:
    """By positional arguments.

    `functools.cache` of a bound method would make a cycle, in which large arrays wait for the collector.
    """
    name = f"{method.__name__} results"

    @functools.wraps(method)
    def with_memo(self: Any, *arguments: Any) -> Any:
        if (results := self.__dict__.get(name)) is None:
            results = self.__dict__.setdefault(name, {})
        if arguments not in results:
            results.setdefault(arguments, method(self, *arguments))  # another thread may have been first
        return results[arguments]

    return cast(Method, with_memo)
