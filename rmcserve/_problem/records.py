"""A quick copy of a frozen record, for the few that every call of a solver changes."""

from typing import Any, TypeVar

_Record = TypeVar("_Record")


def changed(record: _Record, **changes: Any) -> _Record:
    """`dataclasses.replace` in a sixth of its time. It checks no name, and keeps the record's cached properties."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **changes)
    return other
