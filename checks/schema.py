"""Runs schemathesis against the served OpenAPI document."""

import subprocess
import sys
import tempfile
from pathlib import Path

from checks.service import serve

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
        # Random ids would only ever meet a 404, so the first pass reads a real job and dataset.
        known = Path(name) / "known.toml"
        known.write_text(f'[parameters]\n"path.id" = "{job["id"]}"\n"path.dataset" = "orders"\n')
        program = str(Path(sys.executable).with_name("schemathesis"))
        run = ["run", f"{service.url}/openapi.json", "--checks", ",".join(CHECKS), "--seed", "1", "-n", "40"]
        subprocess.run([program, "--config-file", known, *run, "--exclude-method", "DELETE"], cwd=name, check=True)
        subprocess.run([program, *run], cwd=name, check=True)


if __name__ == "__main__":
    main()
