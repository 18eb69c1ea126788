"""The program of a local worker. It reads a job and then points on standard input, and answers on standard output."""

import os
import pickle
import queue
import threading
from typing import Any, BinaryIO

from spectral_epi.base.errors import is_closed_pipe


def send(stream: Any, message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _listen(stream: BinaryIO, inbox: queue.SimpleQueue[Any]) -> None:
    """Ends the process as soon as the parent has gone, even in the middle of a point."""
    try:
        while True:
            inbox.put(pickle.load(stream))
    finally:
        os._exit(0)


def main() -> None:
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a user's function prints must not mix with the answers
    inbox = queue.SimpleQueue[Any]()
    threading.Thread(target=_listen, args=(questions, inbox), daemon=True).start()

    from .job import Unsendable, unpack

    try:
        try:
            job = unpack(inbox.get())
        except Unsendable as error:
            send(answers, str(error))
            return
        send(answers, None)
        for _, row in job.run(iter(inbox.get, None)):
            send(answers, row)
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        os._exit(0)
