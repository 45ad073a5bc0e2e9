"""minilsm behind the line protocol of tests/support/peers.py."""

import sys

import minilsm

try:
    db = minilsm.DB.open(sys.argv[1], write_buffer_size=1 << 16, max_file_size=1 << 15)
except minilsm.Error as error:
    print("error", type(error).__name__, error)
    sys.exit(1)
with db:
    print("ok", flush=True)
    for verb, *words in map(str.split, sys.stdin):
        if verb == "scan":
            for key, value in db.items():
                print(key.decode(), value.decode(), db[key].decode())
        else:
            getattr(db, verb)(*words)
        print("ok", flush=True)
