"""The base of what a reader holds open in a store."""

from minilsm.db.read.view import View


class Resource:
    def __init__(self) -> None:
        self.closed = False

    def held_view(self) -> View | None:
        raise NotImplementedError

    def close(self) -> None:
        """Set `closed` and let go of everything. Any thread may call it, any number of times."""
        raise NotImplementedError


def refuse_copy(what: str) -> TypeError:
    return TypeError(f"{what} cannot be copied or pickled; ask the database for another")
