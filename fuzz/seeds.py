"""Writes the inputs that the fuzzer starts from into fuzz/corpus/, beside what it has found."""

import random
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# The first byte of a script picks one of this many stacks of protocols.
STACKS = 144


def frames() -> list[bytes]:
    lines = (ROOT / "crates/core/tests/peers/frames.txt").read_text(encoding="utf-8").splitlines()
    return [bytes.fromhex(line.split()[0]) for line in lines]


def scripts() -> list[bytes]:
    """Scripts for crates/core/tests/peers/rig.rs, in which each action has four bytes."""
    rng = random.Random(0)
    # Delivers frames for 750 ms, after which the nodes have joined.
    settle = bytes([10, 3, 3, 0])
    acting = [bytes([stack]) + settle + rng.randbytes(120) for stack in range(STACKS)]
    # Publishes, and puts a recorded frame in the place of the one that this sends.
    inject = bytes([12, 0, 1, 0, 28])
    injecting = [
        bytes([rng.randrange(STACKS)]) + settle + inject + bytes([len(it), 0, 0]) + it + settle
        for it in frames()
    ]
    return acting + injecting


def records() -> list[bytes]:
    """A state's length, the state, and the row of a value, an expiring one or a tombstone."""
    wall, one = "8080a2d2d6a29903", "0100000000000000"
    state = bytes.fromhex(f"08{wall}10{wall}1a0d09{one}10021803200128{wall}")
    stamp = f"11{one}19{one}"
    rows = [bytes.fromhex(stamp + rest) for rest in ["22026f6e", "22026f6e28c0843d", "30c0843d"]]
    return [
        bytes([len(state), *state, 0x0A, len(row), *row]) + bytes.fromhex(f"10{wall}")
        for row in rows
    ]


def commands() -> list[bytes]:
    """A byte that sets the size of the reads, and commands: whole, inline, and over the limits."""
    streams = [
        b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$0\r\n\r\n*1\r\n$4\r\nPING\r\n",
        b"SET \"a\\x41\\n\" 'b\\'c'\r\n\r\nPING\n",
        b"*2\r\n$1\r\na\r\n$50\r\n" + b"x" * 50 + b"\r\nPING\r\n",
        b"*9\r\n" + b"$1\r\na\r\n" * 9 + b"*0\r\n*-1\r\n",
        b"*5\r\n" + (b"$39\r\n" + b"x" * 39 + b"\r\n") * 5,
    ]
    return [b"\x02" + stream for stream in streams]


def main() -> None:
    seeds = {"frame": frames(), "peers": scripts(), "record": records(), "resp": commands()}
    for target, inputs in seeds.items():
        folder = ROOT / "fuzz/corpus" / target
        folder.mkdir(parents=True, exist_ok=True)
        for number, seed in enumerate(inputs):
            (folder / f"seed-{number}").write_bytes(seed)


if __name__ == "__main__":
    main()
