"""The store. Start at db.py. Each line imports only from the lines below it.

rescue/       dbm.py         reading and rebuilding what is damaged; minilsm.open
db.py                        DB, the facade
api/          sharing/       the objects that users hold; many processes on one database
lifecycle/                   opening, recovering and closing
write/                       the write path
compaction/                  flushes and compactions
tree/                        the files that writes change
read/                        views, merging and scans
foreign/                     databases that other programs wrote
version/      memtable.py    which tables there are; the newest writes
log/                         the format of logs and MANIFESTs
options.py  arguments.py  filenames.py  sorting.py
"""
