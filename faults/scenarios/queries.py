"""Queries among many real agents."""

import json
import os
import signal
import time
from collections.abc import Sequence

from lab.agent import PATIENCE_SECONDS, Agent, Cluster, kill_together
from lab.network import Host
from lab.process import Process, wait_until

AGENTS = 200
ANSWER_BYTES = 64 << 10
# The frozen agent keeps the query open for all of this time.
WITHIN_SECONDS = 12
# It answers with its node's name and the payload, again and again. A node that the payload names
# says that it has begun, and stays at work.
HANDLER = f"""
payload=$(cat)
case " $payload " in *" $1 "*) touch "$2/$1.begun" && exec sleep {PATIENCE_SECONDS} ;; esac
yes "$1 $payload" | head -c {ANSWER_BYTES}
"""


def many_answers(cluster: Cluster) -> None:
    """200 agents answer with 64 KiB each. Then one is frozen and one killed, halfway through."""
    agents = cluster.form([Host.here()] * AGENTS)
    logs = [_answer(cluster, agent) for agent in agents]
    wait_until("all answer", PATIENCE_SECONDS, lambda: _not_answering(cluster, logs))
    asker, frozen, killed = agents[1], agents[0], agents[AGENTS // 2]

    for attempt in ("first", "second"):
        started = time.monotonic()
        done = cluster.command(asker, "query", "big", attempt, "--json", "--within", "50s")
        assert done.returncode == 0, done.stderr
        _check_answers(done.stdout, agents, attempt)
        print(f"  the {attempt} query had all answers after {time.monotonic() - started:.2f} s")

    payload = f"{frozen.name} {killed.name}"
    command = [str(cluster.binary), "query", "big", payload, "--json"]
    command += ["--within", f"{WITHIN_SECONDS}s", "--agent", asker.addresses["http"]]
    log = cluster.directory / "query.log"
    query = cluster.enter_context(Process(asker.host, command, log))
    lines = [query.output.readline() for _ in range(AGENTS // 2)]
    marks = [cluster.directory / f"{name}.begun" for name in payload.split()]
    wait_until("both begin", WITHIN_SECONDS, lambda: [it for it in marks if not it.exists()])
    os.kill(frozen.child.pid, signal.SIGSTOP)
    killed.kill()
    lines += query.output.readlines()

    others = [agent for agent in agents if agent not in (frozen, killed)]
    _check_answers(b"".join(lines).decode(), others, payload)
    verdict = f"error: {len(others)} answered; stayed silent: {frozen.name}, {killed.name}\n"
    assert (query.child.wait(), log.read_text()) == (1, verdict), log.read_text()
    dropped = [agent.name for agent in agents if "dropping a link" in agent.log.read_text()]
    assert not dropped, f"{dropped} dropped a link"
    kill_together(agents)


def _answer(cluster: Cluster, agent: Agent) -> str:
    """Starts a responder, and returns the name of its log."""
    command = [str(cluster.binary), "answer", "big", "--agent", agent.addresses["http"]]
    command += ["--", "sh", "-c", HANDLER, "sh", agent.name, str(cluster.directory)]
    log = f"{agent.name}-answer.log"
    cluster.enter_context(Process(agent.host, command, cluster.directory / log))
    return log


def _not_answering(cluster: Cluster, logs: Sequence[str]) -> list[str]:
    return [log for log in logs if "answering" not in (cluster.directory / log).read_text()]


def _check_answers(output: str, agents: Sequence[Agent], payload: str) -> None:
    answers = [json.loads(line) for line in output.splitlines()]
    assert sorted(it["from"] for it in answers) == sorted(agent.name for agent in agents)
    for answer in answers:
        line = f"{answer['from']} {payload}\n"
        expected = (line * (ANSWER_BYTES // len(line) + 1))[:ANSWER_BYTES]
        assert answer.get("payload") == expected, f"{answer['from']}: {answer.get('error')}"
