"""`python -m bench.gpu`, so that it works on the day that someone has a GPU."""

from tests.gpu.test_on_gpu import python


def test_a_rehearsal_writes_its_rows():
    ended = python(
        "-m", "bench.gpu", "--rehearse", "--only", "flows 30", "--counts", "50", timeout=300
    )
    machine, row = ended.stdout.splitlines()
    assert ended.returncode == 0 and "none: a rehearsal" in machine
    assert "buses: 30, candidates: 50, gpu_flows_per_s" in row and "ratio" in row


def test_with_no_gpu_it_says_so_and_fails():
    ended = python("-m", "bench.gpu", timeout=300, JAX_PLATFORMS="cpu")
    assert ended.returncode == 1 and "There is no GPU" in ended.stderr
