"""Run the CUTEst study, or take it up where it stopped, and write its tables and profiles."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, as_completed

from tqdm import tqdm

from ..config import from_command_line
from ..store import Store
from . import worker
from .settings import Settings

# Each worker keeps to one core.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
}


def main() -> None:
    settings = from_command_line(Settings, "configs/study.toml", __doc__)
    store = Store(settings.output)
    os.environ.update(ONE_THREAD)
    with ProcessPoolExecutor(settings.workers, multiprocessing.get_context("spawn")) as pool:
        key = worker.catalogue_key(settings)
        if (problems := store.get(*key)) is None:
            print("Importing sif2jax, which takes a few minutes.")
            store.put(problems := pool.submit(worker.list_problems, settings).result(), *key)
        jobs = [
            pool.submit(worker.solve, settings, name, fields)
            for name, fields in problems.items()
            if worker.missing_runs(settings, name, fields)
        ]
        done = len(problems) - len(jobs)
        try:
            for job in tqdm(as_completed(jobs), initial=done, total=len(problems), unit="problem"):
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)
    from .summary import summarise

    print(summarise(settings, problems))


if __name__ == "__main__":
    main()
