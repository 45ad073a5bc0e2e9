"""Compacting to reclaim the space of *dead* entries: deletions, what they and newer puts hide, and
what has expired.

A deletion is tiny and what it hides may be large, so the sizes of the levels do not tell how much
is dead. A *survey* (survey.py) estimates the dead bytes by sampling. While the tables are over
_ALLOWED times their live bytes, the slice that frees the most for its size is compacted.

Otherwise we work out the fewest writes, and the least growth, that could bring the tables to _BOUND
times their live bytes. The next survey is due then. This is kept in the MANIFEST (version/note.py),
so a program that opens the database briefly surveys no more often than one that keeps it open.

An entry that a snapshot can see counts as live. If the tables would be too large without such
entries, the next survey is also due when one of the snapshots ends.

Only an opening that has a namespace with a ttl can tell which entries have expired. Its next survey
is also due at the time when enough of its samples will have expired, and after it is told of a new
namespace. Of the surveys of other openings, it trusts only one that knew the same namespaces.

Processes may each have namespaces of their own, and none may drop what has expired in another's. If
all their expired entries together are too much, each process applies _ALLOWED to its own prefixes.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import Final, final

from minilsm.base.expiry import NEVER, now
from minilsm.base.keys import DELETE, MAX_SEQUENCE
from minilsm.db.compaction.picker import MOST_CANDIDATES, Picker
from minilsm.db.compaction.plan import Compaction
from minilsm.db.compaction.survey import Sample, Survey
from minilsm.db.tree.tree import Tree
from minilsm.table.lookup import Lookup

_REASON: Final = "dead space"
_ALLOWED: Final = 1.4
_BOUND: Final = 1.75  # which leaves room below 2 for the error of a survey
_NEGLIGIBLE: Final = 1 << 16  # bytes
_SAMPLES_PER_BUFFER: Final = 8
_FEWEST_SAMPLES: Final = 16
_MOST_SAMPLES: Final = 128
_SAMPLES_PER_STEP: Final = 8
_FEW_PREFIXES: Final = 16
_UNKNOWN_SIZE: Final = -1
_NOT_SURVEYED: Final = (0, _UNKNOWN_SIZE)


@final
class DeadSpace:
    """Runs the surveys, and acts on their results. The writer's mutex guards this object.

    While writers are idle no flush is coming, so entries that only the memtable hides count as dead
    too. The argument `is_idle` says so.
    """

    def __init__(self, tree: Tree) -> None:
        self._store: Final = tree.store
        self._versions: Final = tree.versions
        self._messages: Final = tree.messages
        self._survey: Survey | None = None
        self._awaited_log = -1  # the log number of a memtable that should be flushed early
        # By this opening's last survey, the next is due at this sequence number, size or time.
        self._own_due = (0, 0)
        self._due_time = NEVER
        # The snapshots that kept the last survey from freeing enough. While all of them are open,
        # `_own_due` holds instead of what is in the MANIFEST.
        self._pinning: set[int] = set()
        # How many expiring prefixes the last survey knew of, and the size of the tables then.
        self._surveyed = _NOT_SURVEYED
        self._prefix_digest = 0  # of those prefixes
        self._deadlines: list[int] = []  # of the last survey's samples
        self._expired_elsewhere: list[bytes] = []  # _excess_elsewhere() of the last survey
        self._live_bytes = 0  # as of this opening's last survey

    def live_bytes(self, total: int) -> int:
        """Return a low estimate of the live bytes in tables of `total` bytes."""
        return max(min(self._live_bytes, total), int(total / _BOUND))

    def needs_survey(self, is_idle: bool) -> bool:
        if self._survey is not None:
            return True
        view, note = self._store.view, self._versions.note
        sequence = view.memtable.sequence if is_idle else view.version.last_sequence
        total = sum(view.version.sizes)
        due_sequence, due_size = note.survey_sequence, note.survey_size
        if self._pinning and self._pinning.issubset(self._store.snapshot_sequences()):
            due_sequence, due_size = self._own_due
        if sequence < due_sequence and total <= due_size:
            if not self._is_due_for_expiry(sequence, total, is_idle):
                return False
        is_negligible = total < min(_NEGLIGIBLE, self._store.options.write_buffer_size)
        return not is_negligible and not self.wants_flush()

    def may_have_expired_entries(self) -> bool:
        """Whether an idle step should survey, even if nothing was written since the last one."""
        return bool(self._store.expiring.prefixes) and self.needs_survey(True)

    def wants_flush(self) -> bool:
        """Whether the memtable hides enough dead bytes to be worth flushing early."""
        return self._awaited_log == self._store.view.memtable.log_number

    def abandon_survey(self) -> None:
        self._survey = None

    def step(self, picker: Picker, is_idle: bool) -> Compaction | None:
        """Take a few samples. After the last, return the compaction that is due, if any is."""
        survey = self._survey
        if survey is None:
            buffer = self._store.options.write_buffer_size
            count = _SAMPLES_PER_BUFFER * sum(picker.version.sizes) // buffer
            count = min(max(count, _FEWEST_SAMPLES), _MOST_SAMPLES)
            survey = self._survey = Survey(
                picker.version, self._store.tables, self._store.expiring, count, self._messages
            )
        if not survey.step(_SAMPLES_PER_STEP):
            return None
        self._survey = None
        return self._conclude(survey, picker, is_idle)

    def note_result(self, plan: Compaction, has_dropped: bool) -> None:
        """If a rewrite within one level dropped nothing, put off surveys until something changes.

        Otherwise the same rewrite would be chosen for ever.
        """
        if plan.reason == _REASON and plan.level == plan.output_level and not has_dropped:
            self._due_time = min([it for it in self._deadlines if it > now()], default=NEVER)
            self._set_next_survey(MAX_SEQUENCE, sum(self._versions.current.sizes))

    def _is_due_for_expiry(self, sequence: int, total: int, is_idle: bool) -> bool:
        expiring, note = self._store.expiring, self._versions.note
        prefix_count = len(expiring.prefixes)
        if prefix_count == 0:
            return False
        if self._surveyed == _NOT_SURVEYED and note.survey_prefixes == expiring.digest():
            # We lack that survey's samples, so any further namespace will need a new survey.
            self._surveyed = prefix_count, _UNKNOWN_SIZE
            self._prefix_digest = note.survey_prefixes
            self._own_due = note.survey_sequence, note.survey_size
            self._due_time = note.survey_time
        if prefix_count != self._surveyed[0]:
            # After its first few namespaces, a busy program surveys for new ones only once a flush,
            # or if what has expired in one of them could make a compaction due.
            may_survey = is_idle or prefix_count <= _FEW_PREFIXES or total != self._surveyed[1]
            if may_survey or any(map(expiring.covers, self._expired_elsewhere)):
                return True
        return sequence >= self._own_due[0] or total > self._own_due[1] or now() >= self._due_time

    def _conclude(self, survey: Survey, picker: Picker, is_idle: bool) -> Compaction | None:
        snapshots = self._store.snapshot_sequences()
        sequence, time = int(survey.version.last_sequence), int(now())
        dead = [it for it in survey.samples if it.hidden_by is not None]
        dead_after_flush: list[Sample] = []
        if is_idle and picker.version.last_sequence == sequence:
            sequence = int(self._store.view.memtable.sequence)
            dead_after_flush = self._hidden_by_memtable(survey)
        pinned = {it for it in dead + dead_after_flush if _is_pinned(it, snapshots)}
        droppable = [it for it in dead if it not in pinned]
        freeable = droppable + [it for it in dead_after_flush if it not in pinned]
        self._live_bytes = int((len(survey.samples) - len(dead)) * survey.weight)
        self._pinning, self._due_time = set(), NEVER
        self._surveyed = survey.prefix_count, sum(survey.version.sizes)
        self._prefix_digest = survey.prefix_digest
        self._deadlines = [int(it.deadline) for it in survey.samples]
        self._expired_elsewhere = self._excess_elsewhere(survey, freeable, time)
        self._set_next_survey(0, 0)
        if len(freeable) > len(droppable) and self._is_too_much(survey, freeable, time):
            self._awaited_log = self._store.view.memtable.log_number
            return None
        if self._is_too_much(survey, droppable, time) and (plan := _best_plan(droppable, picker)):
            return plan
        self._due_time, dead_by_then = self._when_expiry_is_too_much(survey, freeable, time)
        due = _next_survey(
            survey, [it for it in survey.samples if it not in dead_by_then], sequence
        )
        if pinned and self._is_too_much(survey, dead + dead_after_flush, time):
            self._pinning, self._own_due = set(snapshots), due
        else:
            self._set_next_survey(*due)
        return None

    def _excess_elsewhere(self, survey: Survey, dead: list[Sample], time: int) -> list[bytes]:
        """Return the expired keys under other prefixes, if they and `dead` are too much."""
        counted = set(dead)
        others = [it for it in survey.samples if not it.is_ours and it not in counted]
        expired = [it for it in others if it.deadline <= time]
        total, dead_bytes = sum(survey.version.sizes), (len(dead) + len(expired)) * survey.weight
        return [it.key for it in expired] if self._exceeds_allowance(total, dead_bytes) else []

    def _when_expiry_is_too_much(
        self, survey: Survey, dead: list[Sample], time: int
    ) -> tuple[int, list[Sample]]:
        """Return when expiry alone will call for a compaction, and what is dead just before."""
        expiring = [it for it in survey.samples if it.deadline < NEVER and it not in dead]
        for sample in sorted(expiring, key=lambda it: it.deadline):
            if sample.is_ours or sample.deadline > time:
                dead_then = [*dead, sample] if sample.is_ours else dead
                if self._is_too_much(survey, dead_then, sample.deadline):
                    return sample.deadline, dead
                dead = dead_then
        return NEVER, dead

    def _hidden_by_memtable(self, survey: Survey) -> list[Sample]:
        """Return the samples that only the memtable hides, if flushing would save space."""
        memtable = self._store.view.memtable
        live = [it for it in survey.samples if it.hidden_by is None]
        hidden = {it for it in set(live) if memtable.get(Lookup(it.key, memtable.sequence, False))}
        for sample in hidden:
            sample.mark_dead(None, memtable.sequence)
        dead_after_flush = [it for it in live if it in hidden]
        return (
            dead_after_flush if len(dead_after_flush) * survey.weight > int(memtable.size) else []
        )

    def _is_too_much(self, survey: Survey, dead: list[Sample], time: int) -> bool:
        """Whether it is worth compacting, at `time`, to drop `dead`."""
        total, weight = sum(survey.version.sizes), survey.weight
        if self._exceeds_allowance(total, len(dead) * weight):
            return True
        if not self._excess_elsewhere(survey, dead, time):
            return False
        # Scale our part up to the whole, so that all the owners together get just one allowance.
        ours = max(len([it for it in survey.samples if it.is_ours]), 1)
        dead_share = len([it for it in dead if it.is_ours]) / ours
        return self._exceeds_allowance(total, dead_share * total)

    def _exceeds_allowance(self, total: float, dead: float) -> bool:
        """Beyond _ALLOWED, this tolerates a write buffer, or less if little is live."""
        live = total - dead
        slack = min(float(self._store.options.write_buffer_size), 6 * live + _NEGLIGIBLE)
        return total > _ALLOWED * live + slack

    def _set_next_survey(self, sequence: int, size: int) -> None:
        self._own_due, note = (sequence, size), self._versions.note
        note = note._replace(survey_sequence=sequence, survey_size=size)
        time = self._due_time if self._prefix_digest else 0
        self._versions.change_note(
            note._replace(survey_prefixes=self._prefix_digest, survey_time=time)
        )


def _is_pinned(sample: Sample, snapshots: list[int]) -> bool:
    """Whether a merge would keep this dead entry for a snapshot, by the rules of merge_job.py."""
    stripe = bisect_left(snapshots, int(sample.dead_since))
    if sample.dead_since == sample.tag >> 8:  # a deletion that nothing hides
        return stripe > 0
    return stripe > bisect_left(snapshots, int(sample.tag >> 8))


def _next_survey(survey: Survey, live: list[Sample], sequence: int) -> tuple[int, int]:
    """Return the sequence number and the total size of tables at which the next survey is due.

    Half of the margin below _BOUND is allowed for growth. The other half is allowed for writes,
    assuming the worst: that they hide the largest live entries.
    """
    total, live_bytes = sum(survey.version.sizes), len(live) * survey.weight
    half = max(_BOUND * live_bytes - total, total / 4) / 2
    writes, hidden = 0.0, half / _BOUND
    for size in sorted([int(it.size) for it in live], reverse=True):
        writes += min(hidden, survey.weight) / size
        hidden = max(hidden - survey.weight, 0.0)
    return sequence + int(writes) + 1, total + int(half)


def _best_plan(dead: list[Sample], picker: Picker) -> Compaction | None:
    """Plan the slice that hides the most dead samples for its size.

    The candidates are the slices that begin with a table that hides a sample.
    """
    version = picker.version
    goal = max([picker.shape.bottom if it.tag & 0xFF == DELETE else it.level for it in dead])
    hiding = {it.hidden_by for it in dead}
    plans: list[Compaction] = []
    for level, files in enumerate(version.levels):
        places = [i for i, file in enumerate(files) if file.number in hiding]
        if places and level == 0:
            plans.append(picker.down(_REASON, 0, picker.oldest_of_level0(), goal, False))
        elif places:
            for start in places[:: len(places) // MOST_CANDIDATES + 1]:
                chosen = picker.slice_of(level, files[start : places[-1] + 1], goal)
                plans.append(picker.down(_REASON, level, chosen, goal, False))
    best: Compaction | None = None
    best_gain = -1.0
    for plan in plans:
        numbers = {int(file.number) for file in plan.files()}
        gain = len([it for it in dead if it.hidden_by in numbers]) / (plan.size() + 1)
        if gain > best_gain and not plan.inputs_set_aside():
            best, best_gain = plan, gain
    return best
