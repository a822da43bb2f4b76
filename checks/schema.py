"""Runs schemathesis against the served OpenAPI document."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from checks.service import serve

HERE = Path(__file__).parent
EVENT_LOG = "tests/data/event-logs/join.zstd"
CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
]


def main() -> None:
    with tempfile.TemporaryDirectory() as name, serve(Path(name) / "data") as service:
        service.upload("orders", "order,customer,amount\n1,acme,1.5\n2,acme,2\n3,,4\n")
        aggregate = {"group_by": ["customer"], "measures": [{"fn": "median", "column": "amount"}]}
        join = {"with": "orders", "on": ["customer"]}
        job = service.run({"from": "orders", "join": join, "aggregate": aggregate, "compare": ["grid", "broadcast"]})
        log = service.call("POST", "/v1/event-logs", data=(HERE.parent / EVENT_LOG).read_bytes()).json()
        # Random ids would only ever meet a 404, so the first pass reads a real job, dataset and log.
        known = Path(name) / "known.toml"
        known.write_text(
            f'[parameters]\n"path.id" = "{job["id"]}"\n"path.dataset" = "orders"\n'
            '[[operations]]\ninclude-path-regex = "^/v1/event-logs/"\n'
            f'parameters = {{ "path.id" = "{log["id"]}", "path.stage" = {log["stages"][0]["stage"]} }}\n'
            '[[operations]]\ninclude-path-regex = "^/v1/applications/"\nparameters = { "path.id" = "join" }\n'
        )
        program = str(Path(sys.executable).with_name("schemathesis"))
        run = ["run", f"{service.url}/openapi.json", "--checks", ",".join(CHECKS), "--seed", "1", "-n", "40"]
        hooks = {**os.environ, "SCHEMATHESIS_HOOKS": str(HERE / "schema_hooks.py")}
        for arguments in (["--config-file", str(known), *run, "--exclude-method", "DELETE"], run):
            subprocess.run([program, *arguments], cwd=name, env=hooks, check=True)


if __name__ == "__main__":
    main()
