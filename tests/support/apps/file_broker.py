"""Celery with its messages and results in a folder, for the workers and for their client."""

import tempfile
import threading
from pathlib import Path

from celery import Celery

_sending = threading.Lock()


def celery_in(folder):
    folder = Path(folder).absolute()
    for name in ("outbox", "inbox", "results"):
        (folder / name).mkdir(exist_ok=True)
    app = Celery(broker="filesystem://", backend=f"file://{folder}/results", set_as_current=False)
    app.conf.broker_transport_options = {
        "data_folder_out": str(folder / "outbox"),
        "data_folder_in": str(folder / "inbox"),
        "control_folder": tempfile.mkdtemp(dir=folder),  # processes would race to create its files
        "polling_interval": 0.01,
    }
    app.conf.worker_enable_remote_control = False
    app.conf.worker_prefetch_multiplier = 0  # a worker that reaches a limit pauses for 2 s
    return app


def call(app, folder, timeout):
    with _sending:
        result = app.send_task("visit")
        # The broker writes a message in place, where a worker could take it while it is empty.
        for message in (folder / "outbox").iterdir():
            message.rename(folder / "inbox" / message.name)
    return result.get(timeout, interval=0.02)
