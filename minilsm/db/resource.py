"""The base of what a reader holds open in a store."""


class Resource:
    def __init__(self) -> None:
        self.closed = False

    def close(self) -> None:
        """Set `closed` and let go of everything. Any thread may call it, any number of times."""
        raise NotImplementedError
