"""Ctrl-C at a chosen moment."""

import itertools
import sys


def interrupt_at(count):
    """Raise KeyboardInterrupt where the interpreter would: entering a function, or after a call."""
    events = itertools.count()

    def profile(frame, event, argument):
        if event in ("call", "c_return") and frame.f_globals["__name__"].startswith("minilsm."):
            names = frame.f_code.co_name, frame.f_back.f_code.co_name
            if "__del__" not in names and "<genexpr>" not in names and next(events) == count:
                raise KeyboardInterrupt

    sys.setprofile(profile)
    return events
