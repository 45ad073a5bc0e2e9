"""The lowest layer: any module may import these, and they import no other folder.

Encodings:  coding.py (varints), checksum.py, tuples.py (typed keys), expiry.py
Key order:  keys.py, indexeddb.py (Chromium's order), key_search.py
Threads:    mutex.py, counter.py, waiting.py
Glue for CPython and mypyc:  buffers.py, build.py, logs.py, public.py
"""

import sys


def _refuse_second_interpreter() -> None:
    """This runs before any compiled module is used, since all of them need this package.

    A compiled module exists once in a process. It keeps the classes and the state of the
    interpreter that imported it first, so in another, `except minilsm.Error` would catch nothing.
    """
    try:
        from minilsm.base import build

        if getattr(build, "sys", None) is sys:
            return
    except ValueError as error:  # it names a PyCapsule if the first interpreter has ended
        if "PyCapsule" not in str(error):
            raise
    raise ImportError(
        "minilsm works in only one interpreter of a process, and another interpreter has imported "
        "it; give each application a process of its own, as mod_wsgi's WSGIDaemonProcess does, or "
        "run them all in one interpreter, as WSGIApplicationGroup %{GLOBAL} does"
    )


_refuse_second_interpreter()
