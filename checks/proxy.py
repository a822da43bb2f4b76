"""A TCP proxy on loopback that can speak TLS, and can drop its connections."""

import contextlib
import socket
import socketserver
import ssl
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path
from select import select


def certificate(folder: Path) -> tuple[Path, ssl.SSLContext]:
    """A certificate for localhost that signs itself, and a server's use of it."""
    key, public = folder / "key.pem", folder / "certificate.pem"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
    extensions = "-addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE"
    subprocess.run(
        [*request.split(), *extensions.split(), "-keyout", key, "-out", public], check=True, capture_output=True
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(public, key)
    context.set_alpn_protocols(["h2"])
    return public, context


@contextlib.contextmanager
def proxy(target: int, tls: ssl.SSLContext, drops_after: int) -> Iterator[tuple[int, list[int]]]:
    """Gives its port, and a list that grows whenever a connection is dropped for having answered so many bytes."""
    dropped: list[int] = []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with (
                contextlib.suppress(OSError),
                tls.wrap_socket(self.request, server_side=True) as client,
                socket.create_connection(("127.0.0.1", target)) as server,
            ):
                answered = 0
                while answered < drops_after:
                    ready: list[socket.socket] = [client] if client.pending() else select([client, server], [], [])[0]
                    for source in ready:
                        if not (data := source.recv(1 << 16)):
                            return
                        (server if source is client else client).sendall(data)
                        answered += len(data) * (source is server)
                dropped.append(answered)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as listener:
        listener.daemon_threads = True
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        try:
            yield listener.server_address[1], dropped
        finally:
            listener.shutdown()
