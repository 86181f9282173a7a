"""The `eigenguard` command. Commands import the engine late, so that `--help` is quick."""

import atexit
import errno
import gc
import io
import os
import signal
import sys
import threading
import warnings

_THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def main() -> None:
    # Threads only slow BLAS down on our small blocks. It reads these once, when NumPy loads.
    if not any(name in os.environ for name in _THREAD_SETTINGS):
        os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    gc.set_threshold(1_000_000)  # searches build millions of sets, and hardly a cycle
    atexit.register(gc.freeze)  # which spares the last collections, a tenth of a second
    if not sys.warnoptions:  # results say where numbers overflowed
        warnings.simplefilter("ignore", RuntimeWarning)
    _prepare_streams()
    _tidy_up_on_signals()
    try:
        from .._errors import InputError
        from .app import app
        from .terminal import BAD_INPUT, failed_write, tell

        try:
            app(prog_name="eigenguard")
        except InputError as error:
            tell("Error", str(error))
            sys.exit(BAD_INPUT)
        except OSError as error:
            closed = sys.platform == "win32" and error.errno == errno.EINVAL
            if not closed and error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            sys.exit(failed_write(error))
        except MemoryError:
            tell("Error", "this needs more memory than there is. Use a smaller model or run.")
            sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(130)


def _prepare_streams() -> None:
    """Windows would write a redirected stream in a code page that lacks most names."""
    recode = sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8" if recode else None, errors="backslashreplace")


def _tidy_up_on_signals() -> None:
    """Being told to end unwinds the stack as Ctrl-C does, unless `nohup` said to ignore it."""
    if threading.current_thread() is not threading.main_thread():
        return
    for name in "SIGTERM", "SIGHUP", "SIGBREAK":
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
