import subprocess
import sys

import pytest


def run(directory, *flags):
    command = [sys.executable, "-m", "jaxkacz", *flags]
    result = subprocess.run(command, capture_output=True, text=True, cwd=directory, timeout=300)
    return result, dict(line.split(maxsplit=1) for line in result.stdout.splitlines())


def test_the_papers_example(tmp_path):
    result, report = run(tmp_path)
    assert result.returncode == 0
    assert abs(int(report["steps"]) - 74) <= 3
    assert float(report["residual"]) < 1.5e-6
    assert {"compile", "run"} <= report.keys()


@pytest.mark.slow
def test_failure_and_bad_flags(tmp_path):
    flags = ["--problem", "phase-retrieval", "--size", "90", "--method", "nk", "--seed", "4"]
    result, report = run(tmp_path, *flags, "--max-steps", "2")
    assert (result.returncode, report["status"], report["steps"]) == (1, "MAX_STEPS", "2")
    assert "step limit" in result.stderr
    result, _ = run(tmp_path, "--size", "0")
    assert result.returncode == 2
    assert "--size takes" in result.stderr
