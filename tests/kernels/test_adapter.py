"""The kernels under `numpyro.infer.MCMC`, and on other devices."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import hsbl_jax as hsbl
from hsbl_jax.assessment.inference_data import arviz
from hsbl_jax.kernels import adapter
from hsbl_jax.kernels.paper import LaplaceDraws
from tests.building import AFTER, BEFORE, MODEL, baseline, reference

KEY = jax.random.PRNGKey(0)


def mcmc(kernel, **options):
    return MCMC(kernel, **{"num_warmup": 20, "num_samples": 100, "progress_bar": False} | options)


def test_float32_names_the_remedy():
    with pytest.raises(hsbl.InputError, match=r"numpyro\.enable_x64"):
        mcmc(hsbl.CollapsedGibbs(MODEL)).run(KEY, BEFORE)


# The adapter is the same for every method, and these draws compile quickest.
@pytest.mark.parametrize("jit_model_args", [False, True])
@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
def test_runs_resume_and_follow_their_data(x64, jit_model_args, chain_method):
    run = mcmc(
        LaplaceDraws(MODEL),
        num_chains=2,
        chain_method=chain_method,
        jit_model_args=jit_model_args,
        thinning=2,
    )
    medians = []
    for data in (BEFORE, AFTER):
        run.run(KEY, data, extra_fields=("i",))
        medians.append(np.median(run.get_samples()["stiffness"][:, 2]))
    assert medians[1] / medians[0] == pytest.approx(0.8, abs=0.05)
    assert run.get_extra_fields(group_by_chain=True)["i"][1].tolist() == list(range(22, 121, 2))
    run.post_warmup_state = run.last_state
    with pytest.raises(hsbl.InputError, match="post_warmup_state = None"):
        run.run(KEY, BEFORE)
    run.run(run.post_warmup_state.rng_key, AFTER)
    assert run.last_state.i.tolist() == [220, 220]
    run.post_warmup_state = None
    run.run(KEY, BEFORE)
    assert np.median(run.get_samples()["stiffness"][:, 2]) == medians[0]


@pytest.mark.parametrize("changed", [False, True])
def test_chains_start_where_they_are_told(x64, changed):
    kernel = hsbl.CollapsedGibbs(MODEL, baseline=baseline() if changed else None)
    theta = np.median(baseline().stiffness, (0, 1)) * np.linspace(0.7, 0.9, 12).reshape(2, 6)
    for key, given in [(KEY, theta[0]), (jax.random.split(KEY), theta)]:
        state = kernel.init(key, 10, {"stiffness": given}, (AFTER,))
        np.testing.assert_allclose(state.z["stiffness"], given, rtol=1e-6)
    with pytest.raises(hsbl.InputError, match="each of the 6 substructures"):
        kernel.init(KEY, 10, {"stiffness": theta}, (AFTER,))


def test_no_large_batch_of_factorisations_reaches_a_cpu(x64):
    """Two of them side by side can hang it. A card gets the batch whole."""
    posterior = hsbl.CollapsedGibbs(MODEL, baseline=baseline()).prepare(AFTER)
    state = jax.eval_shape(lambda p: adapter.start(jax.random.split(KEY, 61), p, 10), posterior)
    leaves, tree = jax.tree.flatten(state)
    sweep = jax.jit(lambda *leaves: jax.tree.leaves(adapter.step(jax.tree.unflatten(tree, leaves))))
    for platform in ("cpu", "cuda"):
        module = jax.export.export(sweep, platforms=[platform])(*leaves).mlir_module()
        assert bool(re.search(r"custom_call @\w*syevd.*tensor<61x", module)) == (platform == "cuda")


def test_chains_under_vmap_are_those_of_the_threads(monkeypatch):
    monkeypatch.setattr("hsbl_jax.core.batching.LARGEST_BATCH", 10**7)
    result = hsbl.assess(MODEL, BEFORE, AFTER, chain_method="vectorized")
    np.testing.assert_allclose(result.loss, reference().loss, atol=1e-6)


def test_a_users_settings_change_nothing():
    expected = reference().loss
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.transfer_guard("disallow"),
        jax.default_prng_impl("rbg"),
        jax.set_mesh(jax.make_mesh((1,), ("mine",))),
    ):
        np.testing.assert_array_equal(hsbl.assess(MODEL, BEFORE, AFTER).loss, expected)


def test_the_default_kernel_agrees_with_assess(x64):
    run = mcmc(
        hsbl.CollapsedGibbs(MODEL, baseline=baseline()),
        num_chains=4,
        chain_method="vectorized",
        num_samples=200,
    )
    far = {"loss": 0.5 * np.eye(6)[:4]}
    run.run(KEY, AFTER, extra_fields=("chain.log_density", "chain.failures"), init_params=far)
    row = arviz().summary(arviz().from_numpyro(run), round_to=6).loc["loss[2]"]
    assert float(row["mean"]) == pytest.approx(
        reference().loss[..., 2].mean(), abs=7 * float(row["mcse_mean"])
    )
    assert np.isfinite(run.get_extra_fields()["chain.log_density"]).all()


@pytest.mark.parametrize("kernel", [hsbl.CollapsedGibbs, hsbl.GaussianGibbs, hsbl.StudentTGibbs])
@pytest.mark.parametrize("monitoring", [False, True])
def test_sweeps_lower_for_cuda_with_no_host_callback(x64, kernel, monitoring):
    posterior = kernel(MODEL, baseline=baseline() if monitoring else None).prepare(AFTER)
    state = jax.eval_shape(lambda p: adapter.start(jax.random.split(KEY, 4), p, 10), posterior)
    leaves, tree = jax.tree.flatten(state)
    sweep = jax.jit(lambda *leaves: jax.tree.leaves(adapter.step(jax.tree.unflatten(tree, leaves))))
    module = jax.export.export(sweep, platforms=["cuda"])(*leaves).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert any("solver" in call for call in calls)
    assert not any("callback" in call or "lapack" in call for call in calls)


ON_DEVICES = """
import sys, jax
address, process, path = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 1 if address else 2)
if address:
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)
import numpy as np, numpyro, hsbl_jax as hsbl
from tests.building import AFTER, BEFORE, MODEL
draws = {"loss": hsbl.assess(MODEL, BEFORE, AFTER, num_samples=30).loss}
if not address:
    numpyro.enable_x64()
    run = numpyro.infer.MCMC(
        hsbl.CollapsedGibbs(MODEL), num_warmup=30, num_samples=100, num_chains=2, progress_bar=False
    )
    run.run(jax.random.PRNGKey(0), BEFORE)
    assert run.chain_method == "parallel"
    draws["stiffness"] = run.get_samples()["stiffness"]
np.savez(path, devices=jax.device_count(), **draws)
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_chains_on_two_devices_give_the_draws_of_one(tmp_path, processes):
    expected = hsbl.assess(MODEL, BEFORE, AFTER, num_samples=30).loss
    assert expected.shape[1] > 50  # so the chains were extended
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}" if processes > 1 else ""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    commands = [
        [sys.executable, "-c", ON_DEVICES, address, str(n), tmp_path / f"{n}.npz"]
        for n in range(processes)
    ]
    running = [
        subprocess.Popen(c, cwd=Path(__file__).parents[2], env=environment) for c in commands
    ]
    try:
        assert [process.wait(400) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()
    for path in tmp_path.glob("*.npz"):
        found = np.load(path)
        assert found["devices"] == 2
        np.testing.assert_allclose(found["loss"], expected, atol=1e-6)
    if processes == 1:
        np.testing.assert_allclose(
            found["stiffness"].mean(0), baseline().stiffness.mean((0, 1)), atol=0.03
        )
