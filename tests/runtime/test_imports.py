"""Two threads that import at once can deadlock, so none of ours may be the first to import."""

import json
import os
import subprocess
import sys

import pytest

from tests.references import THREE_BUS

WATCHED = """
import json, sys, threading

late = []

class Watch:
    def find_spec(self, name, *_):
        if threading.current_thread() is not threading.main_thread():
            late.append(name)

sys.meta_path.insert(0, Watch())
import jaxopf
case = sys.argv[1]
exec(sys.argv[2])
for thread in threading.enumerate():
    if thread is not threading.main_thread() and not thread.daemon:
        thread.join()
print(json.dumps(late))
"""
USERS_TERM = """
import jax.numpy as jnp
def spread(state):
    return jnp.linalg.solve(jnp.diag(state.vm_pu), state.vm_pu**3).sum()
problem = jaxopf.load(case, objective="spread", terms={"spread": spread})
jaxopf.solve(problem, runs=2, generations=0)
"""
JOBS = {
    "solve": "jaxopf.solve(case, runs=2, generations=5)",
    "a user's term": USERS_TERM,
    "adam": "jaxopf.solve('ieee30', runs=2, generations=0, refine='adam', refine_steps=5)",
    "compare": "jaxopf.compare(case, ['rao3', 'cmaes'], runs=2, evaluations=200)",
    "fronts": "jaxopf.compare(case, 'rao3', terms='loss,cost', points=8, runs=2, evaluations=200)",
    "samples": "jaxopf.power_flow(case, uncertainty={'load_std': 0.1})",
    "headroom": "jaxopf.headroom('ieee118', generation='all')",
    "batches": "p = jaxopf.load(case); p.evaluate([p.upper] * 3000)",
}


@pytest.mark.parametrize("job", JOBS)
def test_no_background_thread_is_the_first_to_import(job):
    command = [sys.executable, "-W", "ignore", "-c", WATCHED, THREE_BUS, JOBS[job]]
    cold = {"JAXOPF_CACHE": "off"} if job in ("solve", "samples") else {}  # that imports more
    environment = os.environ | {"JAXOPF_THREADS": "2"} | cold
    output = subprocess.check_output(command, env=environment, text=True)
    assert json.loads(output.splitlines()[-1]) == []
