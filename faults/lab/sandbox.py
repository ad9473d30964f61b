"""Runs this program in namespaces of its own, which take everything with them when it ends."""

import os
import resource
import signal
import subprocess
import sys

_INSIDE = "RUMORWIRE_LAB_INSIDE"


def inside() -> bool:
    return _INSIDE in os.environ


def enter() -> None:
    """Starts this program again with a private network and process table, and exits as it does.

    The kernel ends every process in a PID namespace when the first one dies, and a network
    namespace goes with its last process. So not even SIGKILL leaves anything behind.
    """
    if inside():
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        return
    require()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    environment = {name: value for name, value in os.environ.items() if "RUMORWIRE_" not in name}
    command = [*_unshare(), sys.executable, *sys.orig_argv[1:]]
    sys.exit(subprocess.call(command, env=environment | {_INSIDE: "1"}))


def require() -> None:
    """Exits with the reason if this system gives no namespaces."""
    try:
        command = [*_unshare(), "ip", "link", "set", "lo", "up"]
        refusal = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    except OSError as error:
        refusal = str(error)
    if refusal:
        sys.exit(
            "Nothing was run: this needs a network namespace, so that no traffic leaves the\n"
            "machine. Install util-linux and iproute2, and be root or allow user namespaces.\n"
            f"Cause: {refusal.strip()}"
        )


def _unshare() -> list[str]:
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    namespaces = ["--net", "--pid", "--mount-proc", "--kill-child"]
    return ["setpriv", "--pdeathsig", "KILL", "unshare", *as_root, *namespaces]
