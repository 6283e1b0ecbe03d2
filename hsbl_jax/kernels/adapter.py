"""The NumPyro adapter that every method shares."""

from abc import abstractmethod
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from hsbl_jax.core.interface import Clock, Posterior
from hsbl_jax.errors import InputError
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties, tie_matrix
from hsbl_jax.structure.pairing import frequency_scale


class Calibrated(Protocol):
    """What every kernel reads of a `Baseline`. The paper's also read its `stiffness`."""

    @property
    def data(self) -> ModalData: ...
    @property
    def tied(self) -> Ties: ...
    def require_model(self, model: StructuralModel) -> None: ...


class GibbsState(NamedTuple):
    """Any field but `posterior` may be named in `extra_fields`, such as "chain.log_density"."""

    i: Int[Array, "*chain"]  # sweeps done
    z: dict[str, Array]  # the current draw
    chain: Any  # the method's own state
    rng_key: PRNGKeyArray
    num_warmup: Int[Array, ""]
    # MCMC reuses compiled code, so the data travel in the state and never on the kernel.
    posterior: Posterior


class GibbsKernel(MCMCKernel):
    """Runs the sweeps of a `Posterior` under `numpyro.infer.MCMC`."""

    model = None  # arviz.from_numpyro looks here for a model function
    sample_field = "z"
    default_fields = ("z",)

    def __init__(
        self,
        model: StructuralModel,
        *,
        baseline: Calibrated | None = None,
        sparse: bool | None = None,
        tied: Ties | None = None,
    ):
        if not isinstance(model, StructuralModel):
            raise InputError(f"model is a {type(model).__name__}. Pass a StructuralModel.")
        if baseline is not None:
            if not hasattr(baseline, "require_model"):
                raise InputError(
                    f"baseline is a {type(baseline).__name__}. Pass the result of calibrate."
                )
            baseline.require_model(model)
            if tied:
                raise InputError("tied applies to the baseline survey. Pass it to calibrate.")
        self.structure = model
        self.baseline = baseline
        self.sparse = baseline is not None if sparse is None else sparse
        self.ties = tie_matrix(model.names, tied if baseline is None else baseline.tied)
        self._prepared: tuple[str, Posterior] | None = None
        self._resuming = False

    @abstractmethod
    def prepare(self, data: ModalData) -> Posterior:
        """Check the data against the model, and build the problem. Nothing is traced here."""

    @property
    def _sample_fn(self) -> None:
        # MCMC reads this only when it resumes from a state, just before it calls `init`.
        self._resuming = True

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> GibbsState:
        resuming, self._resuming = self._resuming, False
        if jnp.result_type(float) != jnp.float64:
            raise InputError(
                "The kernels need float64. Call numpyro.enable_x64() before MCMC.run, or use "
                "calibrate and assess, which do so themselves."
            )
        if init_params is not None:
            raise InputError("Chains start from dispersed points. Leave out init_params.")
        data = (*model_args, *(model_kwargs or {}).values())
        if len(data) != 1 or not isinstance(data[0], ModalData):
            raise InputError("The kernel takes one ModalData: call mcmc.run(key, data).")
        survey = data[0].fingerprint
        if self._prepared is None or self._prepared[0] != survey:
            if resuming and self._prepared is not None:
                raise InputError(
                    "The chains were warmed up on other data. Set mcmc.post_warmup_state = None "
                    "to start again on these."
                )
            # Parallel chains call `init` under pmap, but the preparation needs real numbers.
            with jax.core.eval_context():
                frequency_scale(self.structure, data[0])
                self._prepared = survey, jax.tree.map(jnp.asarray, self.prepare(data[0]))
        return start(rng_key, self._prepared[1], num_warmup)

    def sample(
        self, state: GibbsState, model_args: Any = (), model_kwargs: Any = None
    ) -> GibbsState:
        return step(state)


def start(rng_key: PRNGKeyArray, posterior: Posterior, num_warmup: int) -> GibbsState:
    """One chain for one key, or a batch of chains for a batch of keys."""
    return GibbsState._make((*_start(rng_key, posterior), jnp.asarray(num_warmup), posterior))


@jax.jit
def _start(rng_key: PRNGKeyArray, posterior: Posterior) -> tuple[Any, ...]:
    def one(key: PRNGKeyArray) -> tuple[Any, ...]:
        key, start_key = jax.random.split(key)
        chain = posterior.init(start_key, {})
        return jnp.zeros((), int), posterior.draw(chain), chain, key

    return one(rng_key) if is_prng_key(rng_key) else jax.vmap(one)(rng_key)


def step(state: GibbsState) -> GibbsState:
    """One sweep of every chain."""
    sweeps = state.i.ravel()[0]
    clock = Clock(sweeps, sweeps < state.num_warmup)

    def one(i: Array, chain: Any, key: PRNGKeyArray) -> tuple[Any, ...]:
        key, sweep_key = jax.random.split(key)
        chain = state.posterior.step(sweep_key, chain, clock)
        return i + 1, state.posterior.draw(chain), chain, key

    sweep = one if is_prng_key(state.rng_key) else jax.vmap(one)
    i, z, chain, rng_key = sweep(state.i, state.chain, state.rng_key)
    return state._replace(i=i, z=z, chain=chain, rng_key=rng_key)
