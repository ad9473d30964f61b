"""The programs that the benchmarks run, and how to get each."""

import shutil
import subprocess
import tomllib
from dataclasses import dataclass
from pathlib import Path

BENCH = Path(__file__).resolve().parents[1]
ROOT = BENCH.parent
SCRATCH = BENCH / "target" / "scratch"


@dataclass(frozen=True)
class Built:
    """A binary of a cargo package."""

    name: str
    packages: tuple[str, ...] = ()
    workspace: Path = BENCH
    environment: tuple[str, ...] = ()

    @property
    def path(self) -> Path:
        return self.workspace / "target" / "release" / self.name

    def build(self) -> None:
        command = ["cargo", "build", "--release", "--bin", self.name]
        command += [f"--package={package}" for package in self.packages or [self.name]]
        command += ["--target-dir", str(self.workspace / "target")]
        if _release_profile(self.workspace) != _release_profile(ROOT):
            raise OSError("bench/Cargo.toml must have the same release profile as the product")
        subprocess.run(command, cwd=self.workspace, check=True)


def _release_profile(workspace: Path) -> object:
    return tomllib.loads((workspace / "Cargo.toml").read_text())["profile"]["release"]


@dataclass(frozen=True)
class Installed:
    """A command that must be on the `PATH`, and the package that has it."""

    name: str
    package: str

    def missing(self) -> bool:
        return shutil.which(self.name) is None


Program = Built | Installed

AGENT = Built("rumorwire", ("rumorwire-cli",), ROOT)
LIBRARY = Built("bench-rumorwire")
FLOOR = Built("bench-floor")
CLIENTS = Built("bench-clients")
IROH = Built("bench-iroh-gossip")
# Built with our iroh contender, so that both get the same features and iroh is compiled once.
IROH_SIMULATOR = Built("sim", ("iroh-gossip", IROH.name))
GOSSIPSUB = Built("bench-gossipsub")
CHITCHAT = Built("bench-chitchat")
ZENOH = Built("bench-zenoh")
# Zenoh 1.10 lets two threads read and write one TLS session at once. With traffic both ways, that
# loses messages or crashes. So for such loads, one thread does both.
SERIAL_ZENOH = Built(ZENOH.name, environment=("ZENOH_RUNTIME=(rx: (handover: tx))",))
REDIS = Installed("redis-server", "Debian's redis-server")
REDIS_BENCHMARK = Installed("redis-benchmark", "Debian's redis-tools")
VALKEY = Installed("valkey-server", "conda-forge's valkey-server")
NATS = Installed("nats-server", "Debian's nats-server")
SERF = Installed("serf", "Debian's serf")
OPENSSL = Installed("openssl", "Debian's openssl")
