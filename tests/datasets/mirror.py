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
    def do_GET(self):
        path = unquote(self.path)
        self.server.requests.append(path)
        if path not in self.server.files:
            self.send_error(404)
            return
        content = published_bytes(self.server.files[path], Path(path).suffix)
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(self.server.spoil(content))

    def log_message(self, *_):
        pass


@contextmanager
def serve(rated):
    """A server with ``url``, ``files``, ``requests``, and ``spoil``, which may change the bytes."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests, server.spoil = [], lambda content: content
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
