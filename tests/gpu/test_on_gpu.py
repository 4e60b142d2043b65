"""`make test-gpu`. With no JAXOPF_TEST_DEVICE, as in the suite, a sample runs in the GPU's form.

Each check has a process of its own, since a fault on a GPU spoils all that follows in its process.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxopf.runtime.hardware import core_count
from tests.gpu.checks import CHECKS, ROOT

DEVICE = os.environ.get("JAXOPF_TEST_DEVICE")
#: The suite's other tests take the rest in that form.
SAMPLE = ["evaluate", "outages", "stored"]
#: For all checks together. One that is not over by then fails.
SECONDS = float(os.environ.get("JAXOPF_TEST_SECONDS", 450))
MOST_AT_ONCE = 8


def python(*arguments, timeout, **environment):
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | environment
    options = {"capture_output": True, "text": True, "cwd": ROOT, "env": environment}
    return subprocess.run([sys.executable, *arguments], timeout=timeout, **options)


@pytest.fixture(scope="module")
def outcomes(request, tmp_path_factory):
    deadline, device = time.monotonic() + SECONDS, DEVICE or "cpu"
    cache = {"JAXOPF_CACHE": str(tmp_path_factory.mktemp("cache"))} if DEVICE else {}
    if device != "cpu":
        probe = f"from jaxopf.runtime.hardware import select; select({device!r})"
        if (found := python("-c", probe, timeout=SECONDS)).returncode:
            cause = found.stderr.splitlines()[-1]
            pytest.exit(f"There is no GPU. DEVICE=cpu rehearses with none. {cause}", returncode=1)

    def run(name):
        left = max(deadline - time.monotonic(), 0)
        return python("-m", "tests.gpu.checks", name, device, timeout=left, **cache)

    chosen = [
        item.callspec.params["name"]
        for item in request.session.items
        if "outcomes" in item.fixturenames
    ]
    pool = ThreadPoolExecutor(min(core_count(), MOST_AT_ONCE) if DEVICE else 1)
    yield {name: pool.submit(run, name) for name in chosen}
    pool.shutdown(cancel_futures=True)


@pytest.mark.parametrize("name", CHECKS if DEVICE else SAMPLE)
def test_it_gives_the_cpus_answer(name, outcomes):
    if isinstance(outcomes[name].exception(), subprocess.TimeoutExpired):
        pytest.fail(f"Time ran out. JAXOPF_TEST_SECONDS is {SECONDS:g}.", pytrace=False)
    if (ended := outcomes[name].result()).returncode:
        pytest.fail(ended.stderr[-4000:], pytrace=False)
