"""Returning freed memory to the operating system."""

import sys
from contextlib import suppress


def release_free_memory() -> None:
    """glibc keeps freed memory that lies below any that is in use, unless it is asked not to."""
    if sys.platform == "linux":
        with suppress(ImportError, AttributeError, OSError):  # another C library, or no ctypes
            import ctypes

            ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
