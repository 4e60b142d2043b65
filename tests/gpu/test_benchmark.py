"""`python -m bench.gpu`, so that it works on the day that someone has a GPU."""

import pytest

from tests.gpu.test_on_gpu import python


def test_a_rehearsal_writes_its_rows():
    ended = python(
        "-m", "bench.gpu", "--rehearse", "--only", "flows 30", "--counts", "50", timeout=300
    )
    machine, row = ended.stdout.splitlines()
    assert ended.returncode == 0 and "none: a rehearsal" in machine
    assert "buses: 30, candidates: 50, gpu_flows_per_s" in row and "ratio" in row


@pytest.mark.parametrize("command", ["bench.gpu", "pytest --noconftest tests/gpu/test_on_gpu.py"])
def test_with_no_gpu_each_command_says_so_and_fails(command):
    environment = {"JAX_PLATFORMS": "cpu", "JAXOPF_TEST_DEVICE": "gpu"}
    ended = python("-m", *command.split(), timeout=300, **environment)
    assert ended.returncode == 1 and "There is no GPU" in ended.stdout + ended.stderr
