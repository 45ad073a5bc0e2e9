"""The store. Start at db.py. Each line imports only from those below it, and from table/ down.

rescue/                                 reading and rebuilding what is damaged
db.py                                   DB, the facade
lifecycle/    stats.py                  opening, recovering and closing
write/                                  the write path
compaction/   snapshot.py  readable.py  flushes and compactions; the reading half of the API
read/                                   what a reader holds, and scans
version/      memtable.py               which tables there are; the newest writes
log/                                    the format of logs and MANIFESTs
options.py  arguments.py  filenames.py
"""
