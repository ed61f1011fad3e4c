"""Edits of journals, for tests that need a run with missed deadlines."""

from pathlib import Path

from msgspec.structs import replace

from protocol.journal import JournalReader, JournalWriter, StepRecord


def mark_steps_missed(path, *seqs):
    """Rewrite the journal at `path`, with `missed` set in the steps numbered `seqs`."""
    path = Path(path)
    records = list(JournalReader(path))
    path.unlink()
    with JournalWriter(path) as writer:
        for record in records:
            is_missed = isinstance(record, StepRecord) and record.seq in seqs
            writer.append(replace(record, missed=True) if is_missed else record)
