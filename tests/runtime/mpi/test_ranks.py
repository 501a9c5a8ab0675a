"""Real MPI processes."""

import importlib.util
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxfit
from jaxfit.runtime.store.folder import CHECKPOINT

MPIRUN = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (MPIRUN and importlib.util.find_spec("mpi4jax")),
        reason="MPI is absent: run scripts/install_mpi.py",
    ),
]
SCRIPT, JAXFIT = [Path(__file__).with_name("on_ranks.py")], ["-m", "jaxfit"]
SHARED = str(Path(__file__).parents[1] / "search")  # the script imports `transfers` from there
PATIENCE = 300  # seconds, only so that a fault cannot hang the tests
OPEN_MPI = {
    **dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1"),
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def started(ranks, *words):
    command = [*([MPIRUN, "-n", ranks] if ranks > 1 else []), sys.executable, *words]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    path = os.pathsep.join(filter(None, [SHARED, os.environ.get("PYTHONPATH")]))
    environment = os.environ | OPEN_MPI | {"PYTHONPATH": path}
    return subprocess.Popen(list(map(str, command)), env=environment, text=True, **pipes)


def ended(job):
    try:
        return *job.communicate(timeout=PATIENCE), job.returncode
    finally:
        job.terminate()


def printed(ranks, *words):
    out, err, status = ended(started(ranks, *words))
    assert status == 0, err
    return json.loads(out)


def test_a_synchronous_run_is_the_same_on_1_2_and_4_ranks_and_migrates_in_compiled_code():
    alone = printed(1, *SCRIPT, "same")[0]
    assert alone["late"][-1] == "time_limit"
    for ranks in printed(2, *SCRIPT, "same"), printed(4, *SCRIPT, "same", "islands", "uneven"):
        calls = re.findall(r'custom_call_target="(.*?)"', "".join(report.pop("program") for report in ranks))
        assert len(calls) == 1 and "mpi_allgather" in calls[0]
        assert ranks[0] and ranks == [{name: alone[name] for name in ranks[0]}] * len(ranks)


def test_an_asynchronous_rank_does_not_wait_and_its_run_resumes(tmp_path):
    first, second = printed(2, *SCRIPT, "asynchronous", tmp_path / "run")
    assert first == second
    assert (first["first"][1], first["first"][-1]) == (6000, "max_evals")
    assert first["taken"][0] == 0 < first["taken"][1]
    assert first["later"] == first["stored"] and first["later"][-1] == "target"


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        *((kind, "OSError: the cause of it all") for kind in ("one", "all", "early")),
        ("caught", "rank 1 has ended, while others wait for it"),
        ("exit", None),
    ],
)
def test_a_fault_ends_the_whole_job_and_is_shown_once(kind, cause):
    _, err, status = ended(started(2, *SCRIPT, "fault", kind))
    assert status != 0 and (cause is None or err.count(cause) == 1), err


def test_bad_input_is_reported_by_one_rank():
    out, err, status = ended(started(2, *JAXFIT, "fit", "no-such-problem"))
    assert (out, status, err.count("Error"), err.count("Traceback")) == ("", 2, 1, 0), err


def ranks_of(job):
    """The launcher's descendants that have none of their own."""
    children = [
        int(pid)
        for task in Path(f"/proc/{job}/task").iterdir()
        for pid in (task / "children").read_text().split()
    ]
    return [rank for child in children for rank in ranks_of(child)] if children else [job]


def stamp(folder):
    return [file.stat().st_mtime_ns for file in folder.glob(CHECKPOINT)]


def test_a_job_that_is_killed_or_ended_resumes_on_fewer_ranks_to_the_same_result(tmp_path):
    fit = [*JAXFIT, "fit", "phosphorelay", "--algorithm", "de", "--islands", 4, "--json"]
    fit += ["--set", "strategy=rand2", "--set", "mutation_factor=1.5"]  # so that it does not converge
    folder, spent = tmp_path / "run", 0
    for number, words in (
        (signal.SIGKILL, [*fit, "--max-evals", 1e9, "--out", folder]),
        (signal.SIGTERM, [*JAXFIT, "resume", folder]),
    ):
        saved, job, before = stamp(folder), started(2, *words), spent
        while spent == before and job.poll() is None:
            time.sleep(0.2)
            if stamp(folder) != saved:
                os.kill(ranks_of(job.pid)[-1], signal.SIGUSR1)  # one rank is enough
            spent = jaxfit.load(folder).nfev if stamp(folder) else 0
        assert job.poll() is None, ended(job)
        os.kill(ranks_of(job.pid)[-1] if number == signal.SIGKILL else job.pid, number)
        out, _, status = ended(job)
        spent = jaxfit.load(folder).nfev
        assert status != 0 and (number == signal.SIGKILL or out.count("interrupted") == 1)
    resumed, unbroken = (
        printed(1, *words, "--max-evals", spent + 8000)
        for words in ([*JAXFIT, "resume", folder, "--json"], fit)
    )
    assert all(resumed[key] == unbroken[key] for key in ("best_parameters", "best_value", "evaluations"))


def test_doctor_tries_an_exchange():
    checks = {check["subject"]: check for check in printed(1, *JAXFIT, "doctor", "--json")["checks"]}
    assert [checks[subject]["status"] for subject in ("devices", "mpi", "cuda", "exchange")] == ["ok"] * 4
    assert checks["exchange"]["found"].startswith("2 ranks")


def test_chains_and_replicates_are_the_same_on_any_number_of_ranks(tmp_path):
    (alone,), shared = printed(1, *SCRIPT, "sampled"), printed(2, *SCRIPT, "sampled", tmp_path, 10)
    assert shared[0] == shared[1] and len(shared[0][0]) == 50
    (resumed,) = printed(1, *SCRIPT, "sampled", tmp_path)
    np.testing.assert_allclose(resumed[0], alone[0], rtol=1e-7)
    np.testing.assert_allclose(shared[0][1], alone[1], rtol=1e-5)
