"""A whole rotation of the cluster key."""

from collections.abc import Sequence

from lab.agent import Agent, Cluster


def rotate(cluster: Cluster, steps_on: Sequence[Agent], members: Sequence[Agent]) -> None:
    """Takes the three steps on these three agents, and then updates the cluster's key file."""
    old, new = cluster.key_file.read_text(), cluster.new_key()
    before = key_in_use(steps_on[0], members)
    for agent, step in zip(
        steps_on, [("install", new), ("use", new), ("remove", old)], strict=True
    ):
        done = cluster.command(agent, "keys", *step)
        assert done.returncode == 0, f"keys {step[0]} on {agent.name}: {done.stderr}"
    for agent in steps_on:
        assert key_in_use(agent, members) != before, f"{agent.name} lists the old key"
    cluster.key_file.write_text(new)


def key_in_use(agent: Agent, members: Sequence[Agent]) -> str:
    """Checks that exactly these agents trust and use one key, and returns its fingerprint."""
    report = agent.get("/v1/keys")
    users = [(sorted(key["trusted_by"]), sorted(key["used_by"])) for key in report["keys"]]
    names = sorted(member.name for member in members)
    assert users == [(names, names)], f"{agent.name} reports {report}"
    return str(report["keys"][0]["fingerprint"])
