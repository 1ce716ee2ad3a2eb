"""`python -m bundlejax.check`."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

from bundlejax.check import jobs, report

ANSWERS = jobs.Answers(np.array([0.5]), np.array([0.1]), jobs.Tolerance(0.05, 0.02))
CARD = report.Machine("gpu", "a card", has_cpu=True, cores=2)


@pytest.mark.slow
def test_a_plain_script_runs_a_job_and_adds_it_to_the_saved_report(tmp_path):
    path = tmp_path / "report.md"
    path.write_text("an earlier report\n")
    arguments = ["--speed", "--jobs", "indices", "--n", "500", "--save", str(path)]
    script = tmp_path / "script.py"
    script.write_text(f"from bundlejax import check\nraise SystemExit(check.main({arguments}))\n")
    printed = subprocess.check_output([sys.executable, script], text=True)
    assert re.search(r"\| indices \| 500 \| 999 \| (ran|ok) \|", printed)
    assert path.read_text() == "an earlier report\n" + printed


def test_a_new_process_reports_its_error_or_its_end():
    with pytest.raises(ValueError, match="invalid literal"):
        report.in_new_process(int, "one")
    with pytest.raises(RuntimeError, match=r"EXIT\(9\)"):
        report.in_new_process(os._exit, 9)


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        (ANSWERS._replace(estimates=np.array([0.504])), "ok"),
        (ANSWERS._replace(estimates=np.array([0.506])), "DIFFERS"),
        (ANSWERS._replace(errors=np.array([0.103])), "DIFFERS"),
        (ANSWERS._replace(errors=np.array([np.nan])), "DIFFERS"),
        (MemoryError("full"), "FAILED: MemoryError: 'full'"),
    ],
)
def test_a_card_is_compared_with_the_cpu(found, verdict, capsys, monkeypatch):
    def in_new_process(function, request=None, on_cpu=False):
        if function is report.machine:
            return CARD
        if on_cpu:
            return report.Run(ANSWERS, 9, 6)
        if isinstance(found, Exception):
            raise found
        return report.Run(found, 4, 2, 10**9)

    monkeypatch.setattr(report, "in_new_process", in_new_process)
    assert report.main(["--speed", "--small", "--jobs", "mrc"]) == (verdict != "ok")
    row = capsys.readouterr().out.splitlines()[-1]
    assert row.startswith(f"| mrc | 5,000 | 999 | {verdict} |")
    assert row.endswith("| 9.0 / 6.00 | 4.0 / 2.00 | 3.0 | 1.0 |") == ("FAILED" not in verdict)


def test_a_device_runs_alone_with_no_cpu_back_end(capsys, monkeypatch):
    devices = jax.devices()

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return devices

    def in_this_process(function, *arguments):
        found = function(*arguments)
        return found._replace(platform="gpu") if function is report.machine else found

    monkeypatch.setattr(jax, "devices", without_cpu)
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    monkeypatch.setattr(report, "in_new_process", in_this_process)
    assert report.main(["--jobs", "indices", "--n", "500", "--replicates", "16"]) == 0
    assert re.search(r"JAX_PLATFORMS.*\| 16 \| ran \|", capsys.readouterr().out, re.S)
