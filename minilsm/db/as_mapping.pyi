from collections.abc import MutableMapping

from minilsm.db.readable import Readable

class Base(Readable, MutableMapping[bytes, bytes]): ...  # type: ignore[misc]
