"""Kill real processes at random moments, and check that nothing is lost or misread.

    python tools/stress.py --kills 1000
    python tools/stress.py --kills 200 --writers 1

Several writers open the database with shared=True. They move money between accounts, and load and
delete ranges, while readers check the sums. Any of them may be killed or stopped. With --writers 1
the database is not shared: its one writer is killed, beside read-only processes that refresh.
"""

from __future__ import annotations

import argparse
import os
import tempfile

from benchlib import bank, one_writer


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--writers", type=int, default=3)
    parser.add_argument("--readers", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    if flags.writers < 1 or flags.readers < 0:
        parser.error("--writers must be positive, and --readers not negative")
    run = one_writer.run if flags.writers == 1 else bank.run
    with tempfile.TemporaryDirectory(prefix="minilsm-stress-") as scratch:
        print(run(os.path.join(scratch, "db"), flags))


if __name__ == "__main__":
    main()
