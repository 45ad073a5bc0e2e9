"""The three sizes from which the engine treats a value or a block as large."""

from typing import Final

# A value this long is kept apart from its neighbours. In a table it gets a block of its own, so
# that they are read without it. On its way to the log, it is not copied into a buffer with them.
LARGE_VALUE: Final = 1 << 13

# A compaction copies a block of one entry as it is stored, if the block takes this many bytes on
# the disk. Ordinary blocks are smaller.
WORTH_COPYING: Final = 6000

# From this size on, extra calls cost less than one more copy of a block.
LARGE_BLOCK: Final = 1 << 15
