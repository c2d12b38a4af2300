"""The stable tags under which classes are saved."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeVar

Kind = TypeVar("Kind", bound=type)


class StoredForm(NamedTuple):
    """`fields` maps each key in a file to the attribute, and constructor argument, that it is.

    A class that keeps more adds it with `_stored()`, and takes it all back in `_from_stored`.
    """

    tag: str
    kind: type
    fields: dict[str, str]


FORMS_BY_TAG: dict[str, StoredForm] = {}
FORMS_BY_KIND: dict[type, StoredForm] = {}


def storable(tag: str, *fields: str) -> Callable[[Kind], Kind]:
    """A class decorator that lets `save` write the class, and `load` build it again.

    Parameters
    ----------
    tag : str
        The class's name in files, for good. Start your own with a prefix and a dot.
    *fields : str
        The constructor's arguments, each of which must be an attribute too; by default all of
        them. After renaming one, write "key=attribute" to keep its key in files. Give a new one
        a default, which older files then get.

    Returns
    -------
    callable
        The decorator, which returns the class unchanged.

    See Also
    --------
    Model, Oracle : Whose states may need it.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @storable("example.sums", "total", "count")
    ... @dataclass(frozen=True)
    ... class Sums:
    ...     total: float
    ...     count: int
    """
    if not isinstance(tag, str):
        raise ValueError('storable needs a tag, as in @storable("mine.state")')

    def register(kind: Kind) -> Kind:
        arguments = list(inspect.signature(kind).parameters)
        keys = {name.split("=")[0]: name.split("=")[-1] for name in fields or arguments}
        if sorted(name.lstrip("_") for name in keys.values()) != sorted(arguments):
            raise ValueError(f"the fields of {tag!r} must be those of its constructor: {arguments}")
        # Running a notebook's cell again defines the same class anew.
        taken = FORMS_BY_TAG[tag].kind if tag in FORMS_BY_TAG else kind
        if (taken.__module__, taken.__qualname__) != (kind.__module__, kind.__qualname__):
            raise ValueError(f"the tag {tag!r} is taken by {taken.__qualname__}")
        FORMS_BY_TAG[tag] = FORMS_BY_KIND[kind] = StoredForm(tag, kind, keys)
        return kind

    return register
