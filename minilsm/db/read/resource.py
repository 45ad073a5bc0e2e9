"""Two base classes that a Store works with: Resource and Follower."""

from minilsm.db.read.view import View


class Resource:
    """What a snapshot or an iterator holds open in a store."""

    def __init__(self, view: View | None) -> None:
        self.closed = False
        self.view = view  # the view that this resource keeps alive, if any

    def disable(self) -> None:
        """Set `closed`, but let go of nothing. This takes no lock."""
        self.closed = True

    def close(self) -> None:
        """Set `closed` and let go of everything. Any thread may call this, any number of times."""
        raise NotImplementedError


class Follower:
    """What a Store asks about the other processes that share its database. See db/sharing/."""

    def catch_up(self) -> None:
        """Move the store's view to what the others have published."""
        raise NotImplementedError

    def pin(self, resource: Resource, view: View) -> bool:
        """Keep the view's tables on the disk until unpin().

        Return False if the view is out of date and not pinned yet, so its tables may be gone.
        """
        raise NotImplementedError

    def unpin(self, resource: Resource) -> None:
        raise NotImplementedError

    def look_after_files(self) -> None:
        """Close the files that others have removed, and notice if the whole database is gone.

        The helper thread calls this, so that it happens even in an idle process.
        """
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


def refuse_copy(what: str) -> TypeError:
    return TypeError(f"{what} cannot be copied or pickled; ask the database for another")
