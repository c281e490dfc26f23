"""The kernel that runs a notebook, and how Ctrl-C stops it."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

_GRACE_SECONDS = 1.1  # a sweep has saved its finished runs by then


class OwnKernel(AsyncKernelManager):
    """Starts this interpreter, whatever kernel the user has registered as python3."""

    latest: "OwnKernel | None" = None

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        OwnKernel.latest = self

    @property
    def kernel_spec(self) -> KernelSpec:
        launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=[*launch, "--log-level=CRITICAL"], language="python")


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Pass Ctrl-C or a job's time limit on to the kernel, and end with `KeyboardInterrupt`.

    The kernel is killed if it has not stopped after a moment, or at a second signal.
    """
    main = threading.main_thread()
    if os.name != "posix" or threading.current_thread() is not main:
        yield
        return
    deadline = threading.Timer(_GRACE_SECONDS, signal.pthread_kill, [main.ident, signal.SIGTERM])

    def stop(*_: Any) -> None:
        process = getattr(getattr(OwnKernel.latest, "provisioner", None), "process", None)
        if process is not None and deadline.ident is None:
            deadline.start()
            process.send_signal(signal.SIGINT)
            return
        deadline.cancel()
        if process is not None:
            process.kill()
            process.wait()
        raise KeyboardInterrupt

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        deadline.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)
        if deadline.ident is not None:
            atexit.register(gc.freeze)  # the last garbage collection would delay the exit
            raise KeyboardInterrupt from None
