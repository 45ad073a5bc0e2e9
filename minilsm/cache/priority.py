"""The priority of a cache entry."""

from enum import Enum


class Priority(Enum):
    """How hard a cache should try to keep a new entry."""

    LOW = 0
    HIGH = 1
