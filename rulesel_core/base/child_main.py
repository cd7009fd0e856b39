"""How every child process begins: `python child_main.py PARENT PATH MODULE:FUNCTION ARGUMENT...`.

It is run as a file because `python -m` and `python -c` would import from the working folder.
"""

import os
import sys

HOME = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
"""The folder that holds rulesel's packages."""


def _end_with(parent: int) -> None:
    """Have SIGTERM sent to this process when its parent ends, even by `kill -9`."""
    import signal

    for number in (signal.SIGINT, signal.SIGHUP):  # a terminal sends them to all, and the parent decides what follows
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if sys.platform == "linux":
        import ctypes

        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, ctypes.c_ulong(signal.SIGTERM))
    else:
        import threading
        import time

        def watch() -> None:
            while os.getppid() == parent:
                time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGTERM)

        threading.Thread(target=watch, daemon=True).start()
    if os.getppid() != parent:
        sys.exit(1)


def _main(parent: str, path: str, entry: str, *arguments: str) -> None:
    own = [folder for folder in sys.path if folder != os.path.dirname(os.path.realpath(__file__))]
    sys.path[:] = dict.fromkeys([*path.split(os.pathsep), *own, HOME])
    _end_with(int(parent))
    module, function = entry.split(":")
    sys.argv[:] = [module, *arguments]
    getattr(__import__(module, fromlist=[function]), function)()


if __name__ == "__main__":
    _main(*sys.argv[1:])
