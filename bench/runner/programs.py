"""The programs that the benchmarks run, and how to get each."""

import json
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
    profile: str = "release"

    @property
    def path(self) -> Path:
        return self.workspace / "target" / self.profile / self.name

    def build(self) -> None:
        command = ["cargo", "build", "--bin", self.name]
        command += [f"--package={package}" for package in self.packages or [self.name]]
        command += ["--target-dir", str(self.workspace / "target"), "--profile", self.profile]
        if self.profile == "product":
            # Copies the release profile from the product's Cargo.toml.
            profile = tomllib.loads((ROOT / "Cargo.toml").read_text())["profile"]["release"]
            for key, value in (profile | {"inherits": "release"}).items():
                command += ["--config", f"profile.product.{key}={json.dumps(value)}"]
        subprocess.run(command, cwd=self.workspace, check=True)


@dataclass(frozen=True)
class Installed:
    """A command of the Debian package of the same name."""

    name: str

    def missing(self) -> bool:
        return shutil.which(self.name) is None


Program = Built | Installed

AGENT = Built("rumorwire", ("rumorwire-cli",), ROOT)
LIBRARY = Built("bench-rumorwire", profile="product")
FLOOR = Built("bench-floor", profile="product")
CLIENTS = Built("bench-clients")
IROH = Built("bench-iroh-gossip")
# Built with our iroh contender, so that both get the same features and iroh is compiled once.
IROH_SIMULATOR = Built("sim", ("iroh-gossip", IROH.name))
GOSSIPSUB = Built("bench-gossipsub")
CHITCHAT = Built("bench-chitchat")
REDIS = Installed("redis-server")
NATS = Installed("nats-server")
SERF = Installed("serf")
