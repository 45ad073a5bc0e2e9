"""Ctrl-C at a chosen moment."""

import itertools
import sys
import traceback


def interrupt_at(count):
    """Raise KeyboardInterrupt where the interpreter would: entering a function, or after a call."""
    events = itertools.count()

    def profile(frame, event, argument):
        # From 3.14 on, `with` reports this call too. Only 3.14, by a fault, lets a signal in there.
        if event == "c_return" and argument.__name__ == "__enter__":
            return
        if event in ("call", "c_return") and frame.f_globals["__name__"].startswith("minilsm."):
            names = frame.f_code.co_name, frame.f_back.f_code.co_name
            if "__del__" not in names and "<genexpr>" not in names and next(events) == count:
                # The collector may be closing another test's database, and cannot pass Ctrl-C on.
                if all(it.f_code.co_name != "__del__" for it, _ in traceback.walk_stack(frame)):
                    raise KeyboardInterrupt

    sys.setprofile(profile)
    return events
