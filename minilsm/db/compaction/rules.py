"""The rules of compaction, in order. The first rule that returns a plan is followed.

A rule looks only at the version and the options, which it gets through a Picker. So reopening loses
no progress, and the rules need not be asked again until the version changes or gets a
`seek_victim`. If no rule applies, the scheduler turns to dead space (space.py), which cannot be a
plain function, because its survey takes several steps.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Final

from minilsm.db.compaction.gather import by_table_count
from minilsm.db.compaction.picker import Picker
from minilsm.db.compaction.plan import Compaction

Rule = Callable[[Picker], Compaction | None]


def by_shape(picker: Picker) -> Compaction | None:
    return picker.shape.rearrangement()


def by_load(picker: Picker) -> Compaction | None:
    """Move a run of several tables from level 0 to the bottom, if it overlaps nothing."""
    version = picker.version
    for run in version.runs[: version.level0_runs]:
        if len(run.files) > 1:
            plan = picker.down("load", 0, run.files, 1, True)
            if plan.moves_to == [picker.shape.bottom]:
                return plan
    return None


def by_size(picker: Picker) -> Compaction | None:
    """Compact a slice of the fullest of the levels that are over their capacity."""
    levels = range(picker.shape.bottom)
    for fullness, level in sorted([(picker.fullness(it), it) for it in levels], reverse=True):
        if fullness >= 1 and (plan := picker.best_slice(level)):
            return plan
    return None


def by_wasted_reads(picker: Picker) -> Compaction | None:
    """Compact a table once reading it in vain has cost as much as that compaction would."""
    victim = picker.version.seek_victim
    if victim is None:
        return None
    plan = picker.down("seeks", victim[0], [victim[1]], victim[0], True)
    if not victim[1].is_worth_merging(plan.size()):
        picker.version.forget_seek_victim()
        return None
    return None if plan.inputs_set_aside() else plan


RULES: Final[list[Rule]] = [by_shape, by_load, by_size, by_table_count, by_wasted_reads]
# close() follows only these once it has done a slice of work, so that it stays short.
RULES_IN_A_HURRY: Final[list[Rule]] = [by_shape, by_wasted_reads]


def first_plan(rules: list[Rule], picker: Picker) -> Compaction | None:
    for rule in rules:
        if plan := rule(picker):
            return plan
    return None
