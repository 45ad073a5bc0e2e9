"""In a tuple key every int sorts before every float."""

import math
import warnings

import pytest


@pytest.fixture
def space(db):
    return db.namespace("n/", key_type=tuple)


def stored(db, *keys):
    """Each key goes through a namespace of its own, so that none warns."""
    for key in keys:
        db.namespace("n/", key_type=tuple)[key] = b""


@pytest.mark.filterwarnings("ignore:the namespace")
@pytest.mark.parametrize(
    ("key", "bound"),
    [
        ((5, "a"), (9.5,)),
        ((5.5, "a"), (9,)),
        ((-(2**70),), (0.0,)),
        (("a", 5), ("a", 9.5)),
        ((None, (None, 5)), (None, (None, 9.5))),
    ],
)
@pytest.mark.parametrize("name", ["start", "stop", "prefix"])
def test_delete_range_refuses_a_bound_of_the_other_kind(db, space, key, bound, name):
    stored(db, key)
    with pytest.raises(ValueError, match="nothing was deleted"):
        space.delete_range(**{name: bound})
    with db.transaction() as tx, pytest.raises(ValueError, match="nothing was deleted"):
        space.within(tx).delete_range(**{name: bound})
    assert len(db) == 1


def test_delete_range_minds_only_the_keys_that_its_bound_is_compared_with(db, space):
    stored(db, ("a", 1), ("a", 7), ("b", 1.5), ("c", 2), ("c", 2.5), ("a", True))
    assert space.delete_range(("a", 0), ("a", 5)) == space.delete_range(prefix=("c", 2)) == 1


def test_a_range_warns_once_of_the_keys_that_it_passes_by(db, space):
    stored(db, (10, "pen"), (12.25, "ink"), (20, "pad"))
    with pytest.warns(UserWarning, match=r"both ints and floats at key\[0\];") as caught:
        for _ in range(3):
            assert list(space.keys((10,), (30,))) == [(10, "pen"), (20, "pad")]
        space[1.5,] = b""
    assert [it.filename for it in caught] == [__file__]


def test_writes_scans_and_late_ranges_warn_too(db, space):
    stored(db, ("a", (1,)))
    for _ in range(100):
        space.count(start=("a", (0,)))
    writer = db.namespace("n/", key_type=tuple)
    with pytest.warns(UserWarning, match=r"at key\[1\]\[0\];"):
        writer.update({("a", (2,)): b"", ("a", (2.5,)): b""})
    with pytest.warns(UserWarning, match="every int sorts before"):
        list(db.namespace("n/", key_type=tuple))
    with pytest.warns(UserWarning, match="every int sorts before"):
        for _ in range(100):
            space.count(start=("a", (0,)))


def test_one_kind_at_each_position_is_no_cause_for_a_warning(space):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        space.update({(1, 2.5, (3.5, 4)): b"", (True, None, "x"): b"", (2, 0.5): b""})
        assert len(list(space.keys((1, 0.0), (2, 9.0)))) == 2
        assert space.delete_range((2,), (math.inf,)) == 1


@pytest.mark.parametrize(("packed", "sign"), [(b"\x1c" + b"\xff" * 8, 1), (b"\x0c" + bytes(8), -1)])
def test_the_largest_int_of_eight_bytes_is_read_in_its_short_form_too(db, space, packed, sign):
    db[b"n/" + packed] = b"v"
    assert (space.popitem(), len(db)) == (((sign * (2**64 - 1),), b"v"), 0)
