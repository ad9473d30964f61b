"""The files of packaging/ that can be checked without a container runtime."""

import subprocess

from processes import BINARY, ROOT, Lab, run


def test_systemd_has_no_complaint_about_the_unit(lab: Lab) -> None:
    unit = lab.directory / "rumorwire.service"
    text = (ROOT / "packaging/rumorwire.service").read_text()
    unit.write_text(text.replace("/usr/local/bin/rumorwire", BINARY))
    verdict = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (verdict.returncode, verdict.stdout + verdict.stderr) == (0, "")


def test_the_sample_configuration_starts_an_agent(lab: Lab) -> None:
    (lab.directory / "key").write_text(run(BINARY, "keygen"))
    flags = ["--config", ROOT / "packaging/agent.toml", "--key-file", lab.directory / "key"]
    assert lab.agent("a", *flags).status()["joined"]
