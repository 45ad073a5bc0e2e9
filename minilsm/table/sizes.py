"""The two sizes from which the engine treats a value or a block as large."""

from typing import Final

# A value this long is kept apart from its neighbours. In a table it gets a block of its own, so
# that they are read without it. On its way to the log, it is not copied into a buffer with them.
LARGE_VALUE: Final = 1 << 13

# From this size on, extra calls cost less than one more copy of a block.
LARGE_BLOCK: Final = 1 << 15
