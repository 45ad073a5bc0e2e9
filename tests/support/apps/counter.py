"""A counter in ./db, and a WSGI application for it. Importing this opens the database."""

import faulthandler
import json
import os
import random
import signal
import time

import minilsm


def report_stacks_on_signal():
    """A test that fails asks where each process is. In one file, their lines would be mixed."""
    faulthandler.register(signal.SIGURG, os.open(f"stacks-{os.getpid()}", os.O_WRONLY | os.O_CREAT))


report_stacks_on_signal()
os.register_at_fork(after_in_child=report_stacks_on_signal)
db = minilsm.open("db", shared=True, write_buffer_size=4096)


def increment(tx):
    count = int(tx.get("count", b"0")) + 1
    time.sleep(0.001)  # gevent patches this, so there it yields to the other requests
    tx["count"] = str(count)
    tx[f"visit/{count}"] = random.Random(count).randbytes(200)
    return count


def answer(count):
    stats = db.stats()
    work = {"flushes": stats.flushes, "compactions": stats.compactions}
    return {"count": count, "pid": os.getpid(), **work}


def visit():
    with db.transaction() as tx:
        count = increment(tx)
    db["latest"] = str(count)  # a plain write, beside the transactions of other requests
    return answer(count)


def app(environ, start_response):
    body = json.dumps(visit()).encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
