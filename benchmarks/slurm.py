"""Run the manual's SLURM recipe on a one-node SLURM of its own, and cancel a job on the way.

    apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2 gcc
    python benchmarks/slurm.py

It needs root and the extras `dask` and `benchmarks`. Everything runs in a network namespace with only loopback, and
the daemons are stopped at the end. The solvers, an OpenMP program and a NumPy function, log their threads.
"""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_info

import pymc_adaptcal as ac

BUDGET, CORES, JOBS, SECONDS = 10, 2, 2, 2
X = np.linspace(0.0, 2.0, 5)
CONFIG = """
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket={root}/munge.socket
StateSaveLocation={root}
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=8000 State=IDLE
PartitionName=compute Nodes=localhost Default=YES State=UP
"""
SOLVER = r"""
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

int main(int argc, char **argv) {
    double a = atof(argv[1]), b = atof(argv[2]), y[5];
    int threads = 0;
    #pragma omp parallel reduction(+ : threads)
    {
        threads = 1;
        #pragma omp for
        for (int i = 0; i < 5; i++) y[i] = a * exp(-b * 0.5 * i);
    }
    FILE *log = fopen(argv[3], "a");
    fprintf(log, "%s %s %s %d\n", argv[1], argv[2], getenv("SLURM_JOB_ID"), threads);
    fclose(log);
    sleep(atoi(argv[4]));
    for (int i = 0; i < 5; i++) printf("%.17g\n", y[i]);
}
"""


def program(log):
    subprocess.run(["gcc", "-fopenmp", "-xc", "-", "-o", "solver", "-lm"], input=SOLVER, text=True, check=True)
    args = ["./solver", "{{ a }}", "{{ b }}", log, SECONDS]
    return ac.Command(args, parse=lambda folder: np.loadtxt(folder / "stdout.txt"))


def function(log):
    def decay(x, a, b):
        with log.open("a") as file:
            print(a, b, os.environ["SLURM_JOB_ID"], min(pool["num_threads"] for pool in threadpool_info()), file=file)
        time.sleep(SECONDS)
        return a * np.exp(-b * x)

    return decay


def output_of(*args):
    return subprocess.run(args, capture_output=True, text=True).stdout.strip()


def wait_until(condition, what):
    deadline = time.monotonic() + 180
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited in vain for {what}.")
        time.sleep(0.2)


@contextmanager
def slurm(root):
    def start(*args):
        daemon = stack.enter_context(subprocess.Popen(args))
        stack.callback(daemon.terminate)

    (root / "spool").mkdir()
    (root / "munge.key").touch(0o600)
    (root / "munge.key").write_bytes(os.urandom(128))
    (root / "slurm.conf").write_text(CONFIG.format(root=root, cpus=CORES * JOBS))
    os.environ["SLURM_CONF"] = str(root / "slurm.conf")
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    with ExitStack() as stack:
        start("munged", "-F", "-f", *(f"--{option}={root}/munge.{suffix}" for option, suffix in files.items()))
        wait_until((root / "munge.socket").exists, "munged")
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == "idle", "the node")
        stack.callback(wait_until, lambda: not output_of("squeue", "-h"), "the jobs to end")
        stack.callback(output_of, "scancel", "--partition=compute")
        yield


def trial(simulator, client, root):
    import pymc as pm

    def cancel_a_job():
        wait_until(lambda: len(log.read_text().splitlines()) >= 5, "the fifth run")
        subprocess.run(["scancel", log.read_text().splitlines()[-1].split()[2]], check=True)

    (log := root / f"{simulator.__name__}.log").touch()
    with pm.Model():
        y = ac.Simulator("y", simulator(log), [pm.Uniform("a", 0, 2), pm.Uniform("b", 0, 2)], x=X)
        pm.Normal("z", y, 0.05, observed=1.2 * np.exp(-0.7 * X))
        calibration = ac.Calibration(store=log.with_suffix(".db"), random_seed=1)
    threading.Thread(target=cancel_a_job, daemon=True).start()
    runs = calibration.run(BUDGET, executor=client, batch_size=JOBS, asynchronous=True, progressbar=False).runs
    starts, ok = np.loadtxt(log), int((runs.status == "ok").sum())
    right = np.allclose(runs.output, runs.theta.values[:, :1] * np.exp(-runs.theta.values[:, 1:] * X))
    threads = sorted(set(starts[:, 3].astype(int).tolist()))
    print(f"{simulator.__name__}: {ok} of {BUDGET} runs ok in {len(starts)} starts, threads {threads}", flush=True)
    return right and ok == BUDGET and len(starts) == BUDGET + 1 and threads == [CORES]


def main():
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    socket.sethostname("localhost")  # The daemons listen on the address of the host's name.
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # SLURM resolves names with AI_ADDRCONFIG, for which 127.0.0.1 alone does not count as having IPv4.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), slurm(root := Path(folder)):
        threads = [f"export {library}_NUM_THREADS={CORES}" for library in ("OMP", "MKL", "OPENBLAS")]
        cluster = SLURMCluster(
            queue="compute",
            cores=1,
            job_cpu=CORES,
            memory="2GB",
            walltime="00:20:00",
            job_script_prologue=threads,
            # The rest is for loopback.
            worker_extra_args=["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        )
        cluster.adapt(minimum_jobs=JOBS, maximum_jobs=JOBS)
        with cluster, Client(cluster) as client:
            passed = []
            for simulator in (program, function):
                client.wait_for_workers(JOBS, timeout=180)  # The second time, for the cancelled job's replacement.
                listening = {end.laddr.ip for end in psutil.net_connections() if end.status == "LISTEN"}
                print(f"{output_of('sinfo', '--version')}, listening on {sorted(listening)}", flush=True)
                passed += [listening == {"127.0.0.1"}, trial(simulator, client, root)]
    return int(not all(passed))


if __name__ == "__main__":
    if sys.argv[1:] != ["--in-namespace"]:
        os.execvp("unshare", ["unshare", "--net", "--uts", sys.executable, __file__, "--in-namespace"])
    sys.exit(main())
