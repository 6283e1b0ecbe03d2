"""Sweeps a second of Algorithms 1 and 2, beside the printed equations in dense NumPy.

Run `python -m benchmarks.paper.sweeps`. The work is the monitoring stage of DP3B.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC
from threadpoolctl import threadpool_limits

from benchmarks.paper.chains import prepared
from benchmarks.paper.printed_equations import Printed
from benchmarks.timing import best_time, keep_cores
from hsbl_jax.examples import paper_study
from hsbl_jax.kernels.adapter import GibbsKernel
from hsbl_jax.kernels.paper import GaussianGibbs, StudentTGibbs
from hsbl_jax.structure.modal_data import ModalData

CHAINS, PASSES, WARMUP = 16, 5, 300
VARIANTS = {
    "default": {},
    "no marginal move": {"marginal_move": False},
    f"no marginal move, {PASSES} passes": {"marginal_move": False, "passes": PASSES},
}


def compiled(kernel: GibbsKernel, data: ModalData, sweeps: int) -> Callable[[], dict]:
    """A whole run under `jit`. A bare `MCMC.run` with no progress bar compiles on every call."""

    def run(key: jax.Array) -> dict[str, jax.Array]:
        chains = {"num_chains": CHAINS, "chain_method": "vectorized"}
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=sweeps, progress_bar=False, **chains)
        mcmc.run(key, data)
        return mcmc.get_samples(group_by_chain=True)

    return partial(jax.jit(run), jax.random.key(0))


def main(sweeps: int = 1000) -> None:
    study = paper_study("DP3B", data_from="model")
    problem = prepared("gaussian", study.model, study.after, change_floor=0).posterior.problem
    printed = Printed(problem)
    rng, dense_sweeps = np.random.default_rng(0), sweeps // 2
    algorithms = {GaussianGibbs: printed.algorithm_1, StudentTGibbs: printed.algorithm_2}
    print("| Algorithm | Sampler | Sweeps/s | Times NumPy | Effective draws/s of the worst loss |")
    print("| --- | --- | ---: | ---: | ---: |")
    with jax.enable_x64(), threadpool_limits(1):
        stiffness = np.asarray(
            compiled(GaussianGibbs(study.model), study.before, 500)()["stiffness"]
        )
        baseline = SimpleNamespace(
            data=study.before, stiffness=stiffness, tied=None, require_model=lambda _: None
        )
        for number, (kernel, algorithm) in enumerate(algorithms.items(), 1):
            chain = partial(algorithm, rng, np.concatenate(stiffness), dense_sweeps, PASSES)
            dense_rate = dense_sweeps / best_time(lambda chain=chain: list(chain()))
            print(f"| {number} | Dense NumPy, {PASSES} passes | {dense_rate:,.0f} | 1 | |")
            for name, options in VARIANTS.items():
                monitor = kernel(study.model, baseline=baseline, **options)
                run = compiled(monitor, study.after, sweeps)
                loss = np.asarray(run()["loss"])
                rate = CHAINS * (WARMUP + sweeps) / best_time(run)
                effective = rate * effective_sample_size(loss).min() / (CHAINS * sweeps)
                figures = f"{rate:,.0f} | {rate / dense_rate:.0f} | {effective:,.0f}"
                print(f"| {number} | {kernel.__name__}, {name} | {figures} |", flush=True)


if __name__ == "__main__":
    keep_cores(1)  # as many as the printed equations use
    main()
