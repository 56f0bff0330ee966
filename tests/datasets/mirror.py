"""A loopback server with the public tests' files, at the paths and with the bytes published.

To try the commands against it: ``python tests/datasets/mirror.py RATED_FOLDER`` prints the address
to give as ``--mirror`` or ``SKPERCEPT_MIRROR``, and serves until it is stopped.
"""

import csv
import io
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

import soundfile


def published_bytes(stored, suffix):
    """A plain WAV of the stored FLAC's samples is the published file, to the byte."""
    if stored.suffix == suffix:
        return stored.read_bytes()
    wav = io.BytesIO()
    soundfile.write(wav, *soundfile.read(stored, dtype="int16"), format="WAV")
    return wav.getvalue()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # It keeps a connection open for the next request.
    disable_nagle_algorithm = True

    def do_GET(self):
        path = unquote(self.path)
        self.server.requests.append(path)
        self.server.clients.add(self.client_address)
        if self.server.refusals:
            status, headers = self.server.refusals.pop(0)
            self.send_response_only(status)
            for name, value in {**headers, "Content-Length": "0"}.items():
                self.send_header(name, value)
            self.end_headers()
            return
        if path not in self.server.files:
            self.send_error(404)
            return
        content = published_bytes(self.server.files[path], Path(path).suffix)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        sent = self.server.spoil(content)
        self.wfile.write(sent)
        self.close_connection = len(sent) < len(content) and not self.server.stalls

    def log_message(self, *_):
        pass


@contextmanager
def serve(rated):
    """Run a server that has a ``url`` and ``files``, and records its ``requests`` and ``clients``.

    It first answers with each ``(status, headers)`` in ``refusals``. ``spoil`` may change a file's
    bytes. After a file that is cut short, it closes the connection, unless it ``stalls``.
    """
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests, server.spoil = [], lambda content: content
        server.clients, server.refusals, server.stalls = set(), [], False
        server.files = {
            "/{repository}/{commit}/{path}".format(**row): sources.parent / row["file"]
            for sources in Path(rated).glob("*/sources.csv")
            for row in csv.DictReader(sources.read_text("utf-8").splitlines())
        }
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


if __name__ == "__main__":
    with serve(sys.argv[1]) as running:
        print(running.url, flush=True)
        threading.Event().wait()
