"""Merging for programs that run briefly, write little, and never call close().

Their writes owe too little to finish a compaction, and they end before the helper thread starts
one. So they catch up when they open the database. An opening knows no expiring prefixes yet, so for
those they catch up again after a write.

An opening that gives up on a compaction sets `behind` in the note, and such a write sets
`expiry_behind`. A program without a ttl cannot free expired entries, so it never clears the latter.
"""

from __future__ import annotations

from functools import partial
from typing import Final

from minilsm.db.compaction.step import Step
from minilsm.db.write.writer import BRIEFLY, SHORT_STEP, Writer

_OPENING_STEP: Final = 1 << 24


def finish_earlier_work(writer: Writer) -> None:
    """Do a little of the merging that is due, on opening a database left without close().

    The rest is left to later steps, so that the opening is quick. But a program that always runs
    briefly would start a long compaction again and again, and never finish it. So if the last
    opening left work too, and no compaction was committed since, finish a short one now.
    """
    tree = writer.tree
    if tree.is_as_another_program_left_it():
        return
    note, finish_job = tree.versions.note, partial(writer.scheduler.finish_job, False, True)
    try:
        step = Step(_OPENING_STEP, waits_for_disk=True, wants_short_job=note.behind)
        more = writer.optional_step(step)
        while more and note.behind and tree.compacted_bytes < _OPENING_STEP:
            more = writer.as_only_writer(finish_job, BRIEFLY)
        # A step may also have noted when the next survey is due, which saves surveying again.
        if tree.versions.note._replace(behind=more) != note:
            writer.as_only_writer(partial(tree.commit_note, more), BRIEFLY)
    except Exception as error:
        writer.leave_for_later(error)
    writer.take_on_work()


def note_expiring_prefix(writer: Writer) -> None:
    """Have the next write catch up, unless compactions since the opening show that we keep up.

    It does not matter how the last run ended, as that run may not have known the prefix.
    """
    if writer.tree.compacted_bytes == writer.compacted_by_opening:
        writer.call_after_next_write(_free_expired_entries)


def _free_expired_entries(writer: Writer) -> None:
    """Survey if that is due, and work on one short job.

    As an opening does, this gives up after a little work, unless an earlier run gave up too.
    """
    tree = writer.tree
    changes, note = tree.changes, tree.versions.note
    must_finish = note.expiry_behind and not tree.has_given_up_on_expiry
    try:
        more, work = writer.as_only_writer(partial(_is_worth_catching_up, writer), BRIEFLY), 0
        while more and tree.changes == changes and (must_finish or work < _OPENING_STEP):
            step = Step(SHORT_STEP, waits_for_disk=True, is_stall=True, wants_short_job=True)
            more, work = writer.optional_step(step), work + SHORT_STEP
        has_news = tree.versions.note != note or (more and not note.expiry_behind)
        if has_news and tree.changes == changes:
            writer.as_only_writer(partial(tree.commit_expiry_note, more), BRIEFLY)
    except Exception as error:
        writer.leave_for_later(error)


def _is_worth_catching_up(writer: Writer) -> bool:
    """A write must not wait for the rest of a long compaction."""
    scheduler = writer.scheduler
    running = scheduler.compaction
    if running is not None and running.plan.is_long(scheduler.slice_size()):
        return False
    return scheduler.space.needs_survey(False)
