"""Starts the binary that UNSKEW_BINARY names, and talks to it."""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests

Json = Any

JOIN_STRATEGIES = ["none", "repartition", "broadcast", "split_union", "salt_replicate", "grid"]
JOIN_TYPES = ["inner", "left", "right", "full", "semi", "anti"]
WAIT = {"Prefer": "wait=60"}

# Everything here is on loopback.
os.environ["no_proxy"] = "*"


@contextmanager
def process(*arguments: str, env: Mapping[str, str] | None = None) -> Iterator[tuple[int, str]]:
    """Runs a command of the binary, and gives its process id and the address that it prints."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("UNSKEW_", "AWS_"))}
    command = [os.environ["UNSKEW_BINARY"], *arguments]
    environment = {**inherited, "RUST_LOG": os.environ.get("RUST_LOG", "error"), **(env or {})}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
        try:
            assert child.stdout
            yield child.pid, child.stdout.readline().split()[-1]
        finally:
            child.terminate()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        try:
            if holds():
                return
        except requests.ConnectionError:
            pass
        time.sleep(0.1)
    raise TimeoutError(what)


@dataclass
class Service:
    pid: int
    url: str
    data: Path

    def call(self, method: str, path: str, **options: Any) -> requests.Response:
        response = requests.request(method, self.url + path, timeout=3600, **options)
        assert response.ok, f"{method} {path}: {response.text}"
        return response

    def upload(self, name: str, body: Path | str, options: str = "") -> Json:
        with ExitStack() as stack:
            data = stack.enter_context(body.open("rb")) if isinstance(body, Path) else body.encode()
            return self.call("POST", f"/v1/datasets?name={name}{options}", data=data).json()

    def accepts(self, spec: Json) -> bool:
        reply = requests.post(f"{self.url}/v1/jobs", json=spec, headers=WAIT, timeout=3600)
        return reply.status_code != 422

    def finish(self, spec: Json) -> Json:
        return self.wait(self.call("POST", "/v1/jobs", json=spec, headers=WAIT).json())

    def wait(self, job: Json) -> Json:
        while job["finished_at"] is None:
            job = self.call("GET", job["links"]["self"], headers=WAIT).json()
        return job

    def run(self, spec: Json) -> Json:
        job = self.finish(spec)
        assert job["status"] == "succeeded", f"{spec}: {job['error']}"
        return job

    def report(self, job: Json, route: str) -> Json:
        return self.call("GET", job["links"][route]).json()

    def export(self, job: Json, dialect: str) -> str:
        return self.call("GET", job["links"]["export"], params={"format": dialect}).text


@contextmanager
def serve(data: Path, *flags: str, env: Mapping[str, str] | None = None) -> Iterator[Service]:
    with process("serve", "--listen", "127.0.0.1:0", "--data-dir", str(data), *flags, env=env) as (pid, url):
        yield Service(pid, url, data)


@contextmanager
def cluster(executors: int, slots: int, env: Mapping[str, str] | None = None) -> Iterator[str]:
    """Starts a scheduler and its executors, and gives the scheduler's address."""
    with ExitStack() as stack:
        _, address = stack.enter_context(process("scheduler", "--listen", "127.0.0.1:0", env=env))
        for _ in range(executors):
            stack.enter_context(process("executor", "--scheduler", address, "--slots", str(slots), env=env))
        listed = f"http://{address}/api/executors"
        wait_until("executors register", lambda: len(requests.get(listed, timeout=10).json()) == executors)
        yield address
