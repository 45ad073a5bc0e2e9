"""One counter stays exact under real servers, through flushes and compactions."""

import http.client
import importlib.util
import json
import os
import signal
import socket
import subprocess
import sys
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import pytest

from minilsm import DB

from support.stores import REPOSITORY, child_environment, eventually
from support.windows import not_on_windows

pytestmark = [pytest.mark.peers, not_on_windows("has no fork, and no process groups")]

CLIENTS, REQUESTS = 16, 320
CROWD = 160  # more clients than two FastAPI workers have threads
PATIENCE = 20  # seconds for one request. The first ones also wait for the server to start.

UWSGI = Path(sysconfig.get_path("scripts"), "uwsgi")
# What overrides a server's settings, and so could make it use another address.
SETTINGS = ("GUNICORN_", "UVICORN_", "UWSGI_", "CELERY_")


def case(name, needs, program, arguments, *, url="/", copies=1):
    """Without a URL, the requests are Celery's tasks."""
    return pytest.param(needs, [[*program, *arguments.split()]] * copies, url, id=name)


def gunicorn(worker, preload):
    return case(
        f"gunicorn-{worker}{'-preload' * preload}",
        ["gunicorn", "gevent"] if worker == "gevent" else ["gunicorn"],
        [sys.executable, "-m", "gunicorn"],
        f"--bind fd://FD --workers 3 --worker-class {worker} {'--preload' * preload} "
        f"{'--threads 8' * (worker == 'gthread')} support.apps.counter:app",
    )


def uvicorn(style):
    return case(
        f"fastapi-{style}",
        ["uvicorn", "fastapi"],
        [sys.executable, "-m", "uvicorn"],
        "--fd FD --workers 2 --no-access-log support.apps.counter_fastapi:app",
        url=f"/{style}",
    )


def uwsgi(option):
    return case(
        f"uwsgi-{option}",
        ["uwsgi"],
        [str(UWSGI), "--virtualenv", sys.prefix],
        f"--http-socket fd://FD --master --processes 3 --enable-threads --{option} "
        "--need-app --disable-logging --module support.apps.counter:app",
    )


def celery(pool, concurrency, copies):
    return case(
        f"celery-{pool}",
        ["celery", "gevent"] if pool == "gevent" else ["celery"],
        [sys.executable, "-m", "celery"],
        f"--app support.apps.counter_celery worker --pool {pool} --concurrency {concurrency} "
        "--without-gossip --without-mingle --without-heartbeat",
        url=None,
        copies=copies,
    )


CASES = [
    *(gunicorn(it, preload) for it in ("sync", "gthread", "gevent") for preload in (False, True)),
    *map(uvicorn, ["async", "def", "dependency", "admitted"]),
    *map(uwsgi, ["py-call-uwsgi-fork-hooks", "lazy-apps"]),
    celery("prefork", concurrency=3, copies=1),
    celery("gevent", concurrency=CLIENTS, copies=2),  # this pool has only one process
]


def require(needs):
    """Skip unless these are installed. CI fails instead, for those in the extra `test`."""
    for need in needs:
        if not (UWSGI.exists() if need == "uwsgi" else importlib.util.find_spec(need)):
            if needs[0] in ("uwsgi", "celery"):
                pytest.skip(f"needs {need}: install the extras `servers` and `test`")
            stop = pytest.fail if os.environ.get("MINILSM_REQUIRE_PEERS") else pytest.skip
            stop(f"needs {need}: install the extra `test`")


@contextmanager
def serving(commands, folder):
    """Run the commands, and yield the address of socket FD. At the end, kill all that they ran."""
    environment = child_environment()
    environment["PYTHONPATH"] += os.pathsep + str(REPOSITORY / "tests")
    environment |= dict.fromkeys(["HOME", "TMPDIR", "XDG_RUNTIME_DIR"], str(folder))
    with ExitStack() as stack:
        log = stack.enter_context(open(folder / "log", "ab"))
        # The leader of the servers' process group kills the group if pytest itself dies.
        guard = ["sh", "-c", "read _; kill -KILL 0"]
        leader = subprocess.Popen(guard, stdin=subprocess.PIPE, process_group=0)
        group = stack.enter_context(leader).pid
        try:
            with socket.create_server(("127.0.0.1", 0), backlog=CROWD) as listener:
                address, fd = listener.getsockname(), listener.fileno()
                for command in commands:
                    server = subprocess.Popen(
                        [{"FD": str(fd), "fd://FD": f"fd://{fd}"}.get(it, it) for it in command],
                        cwd=folder,
                        env=environment,
                        stdin=subprocess.DEVNULL,
                        stdout=log,
                        stderr=log,
                        pass_fds=[fd],
                        process_group=group,
                    )
                    stack.enter_context(server)
            yield address
        except Exception:
            os.killpg(group, signal.SIGURG)  # the application writes down its stacks
            time.sleep(0.5)
            raise
        finally:
            os.killpg(group, signal.SIGKILL)
            for file in [folder / "log", *folder.glob("stacks-*")]:
                print(file.read_text(errors="replace"))


def get(address, url):
    connection = http.client.HTTPConnection(*address, timeout=PATIENCE)
    try:
        connection.request("GET", url)
        response = connection.getresponse()
        assert response.status == 200
        return json.load(response)
    finally:
        connection.close()


@pytest.mark.parametrize(("needs", "commands", "url"), CASES)
def test_a_counter_is_exact(tmp_path, path, monkeypatch, needs, commands, url):
    require(needs)
    for name in [it for it in os.environ if it.startswith(SETTINGS)]:
        monkeypatch.delenv(name)

    answers, count = [], CROWD if url == "/admitted" else CLIENTS
    # The servers end first, so that no client goes on waiting for one that hangs.
    with ThreadPoolExecutor(count) as clients, serving(commands, tmp_path) as address:
        if url:
            ask = partial(get, address, url)
        else:
            from support.apps.file_broker import call, celery_in

            ask = partial(call, celery_in(tmp_path), tmp_path, PATIENCE)

        def client():
            return [ask() for _ in range(REQUESTS // count)]

        def several_workers_have_answered():
            running = [clients.submit(client) for _ in range(count)]
            answers.extend(answer for it in as_completed(running) for answer in it.result())
            return len({it["pid"] for it in answers}) > 1

        eventually(several_workers_have_answered)  # one may do a whole round before another starts
        total = len(answers)
        assert sorted(it["count"] for it in answers) == list(range(1, total + 1))
        # FastAPI leaves a dependency, and so commits, only after it has sent the response.
        with DB.open(path, shared=True, read_only=True) as db:
            eventually(lambda: int(db["count"]) >= total)

    assert "Traceback" not in (tmp_path / "log").read_text(errors="replace")
    assert any(it["flushes"] for it in answers)
    assert any(it["compactions"] for it in answers)
    with DB.open(path, lock_timeout=PATIENCE) as db:  # unshared, so no worker is left
        assert int(db["count"]) == total
        assert set(db.keys(prefix="visit/")) == {b"visit/%d" % (it + 1) for it in range(total)}
