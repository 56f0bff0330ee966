"""A small experiment, and listeners who take part in it. Their ratings are synthetic."""

import io
import os
import sqlite3
import struct
import subprocess
import sys
import weakref
from contextlib import closing, contextmanager

import httpx
import numpy as np
import soundfile

from tests.sounds import melody, noisy

RATE = 16000
LADDER_SNR_DB = {"reference": None, "mild": 25, "harsh": 5}


def write_ladder(folder, n_clips=2, seconds=0.1):
    """Write clips with noise at each rung, and return their table."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = ["reference,test,group,condition"]
    for clip in range(n_clips):
        sound = melody(seconds, RATE, seed=clip)
        for condition, snr_db in LADDER_SNR_DB.items():
            name = f"clip{clip}_{condition}.wav"
            soundfile.write(folder / name, noisy(sound, snr_db) / 2 if snr_db else sound / 2, RATE)
            lines.append(f"clip{clip}_reference.wav,{name},clip{clip},{condition}")
    (folder / "pairs.csv").write_text("\n".join(lines) + "\n")
    return folder / "pairs.csv"


def judge(reference_wav, test_wav):
    """Score a pair from the audio alone: twice its signal-to-noise ratio in dB."""
    reference, test = (soundfile.read(io.BytesIO(wav))[0] for wav in (reference_wav, test_wav))
    snr_db = 10 * np.log10(np.sum(reference**2) / np.sum((test - reference) ** 2))
    return int(np.clip(round(2 * snr_db), 0, 100))


def query(database, statement):
    with closing(sqlite3.connect(database)) as sql, sql:
        return sql.execute(statement).fetchall()


class Listener:
    """Makes the requests that the page makes."""

    def __init__(self, url, name="", join=True):
        # Plain HTTP on loopback: loading certificates for each of 36 clients would only be slow.
        self.http = httpx.Client(base_url=url, trust_env=False, verify=False, timeout=60)
        weakref.finalize(self, self.http.close)
        self.reload()
        if join:
            self.step("join", name=name)

    def reload(self):
        self.state = self.http.get("api/state").raise_for_status().json()
        return self.state

    def step(self, step, **body):
        self.state = self.http.post(f"api/{step}", json=body).raise_for_status().json()
        return self.state

    def clip(self, role):
        return self.http.get(f"audio/{self.state['round']}/{role}")

    def rating(self, score):
        return {"round": self.state["round"], "score": score, "reference_plays": 1, "test_plays": 2}

    def rate(self, score=None):
        if score is None:
            score = judge(self.clip("reference").content, self.clip("test").content)
        return self.step("rating", **self.rating(score))

    def rate_all(self, score=None):
        while "round" in self.state:
            self.rate(score)
        return self


@contextmanager
def listen_process(table, *options, port=0):
    """Run the real command on the loopback address; gives the process and its link."""
    words = [sys.executable, "-m", "skpercept", "listen", table, "--port", port, *options]
    with subprocess.Popen(
        list(map(str, words)),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"COLUMNS": "100"},
    ) as process:
        try:
            url = process.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:"), process.stderr.read()
            yield process, url
        finally:
            process.kill()


def tiny_wav(level):
    """A WAV file of 80 equal samples."""
    header = b"RIFF", 196, b"WAVEfmt ", 16, 1, 1, 8000, 16000, 2, 16, b"data", 160
    return struct.pack("<4sI8sIHHIIHH4sI80h", *header, *[level] * 80)
