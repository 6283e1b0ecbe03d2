"""The NumPyro adapter that every method shares."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from hsbl_jax.core.batching import map_factorisations
from hsbl_jax.core.compiling import lenient, numerics, require_float64
from hsbl_jax.core.interface import Chain, Clock, Foresee, Posterior, Prepared, Start
from hsbl_jax.errors import InputError, suggest
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, Ties, tie_matrix
from hsbl_jax.structure.pairing import Paired, pair, pair_baseline


class Calibrated(Protocol):
    """What every kernel reads of a `Baseline`. The paper's also read its draws."""

    @property
    def data(self) -> ModalData: ...
    @property
    def tied(self) -> Ties: ...
    @property
    def priors(self) -> Any: ...
    def require_model(self, model: StructuralModel) -> None: ...


class _Running:
    """The checksum of the survey that a kernel was last given."""

    survey = ""


@jax.tree_util.register_pytree_node_class
class Stamp:
    """The survey that a state belongs to. It has no arrays, but JAX sees another structure once the
    kernel has moved on. So `sample` is traced again and can refuse, whatever MCMC has compiled."""

    def __init__(self, survey: str, running: _Running):
        self.survey, self.running = survey, running

    def tree_flatten(self) -> tuple[tuple[()], tuple[Any, ...]]:
        return (), (self.survey, self.running, self.survey == self.running.survey)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], _: tuple[()]) -> "Stamp":
        return cls(*static[:2])


class Cropped(eqx.Module):
    """A posterior whose draws have no padding."""

    whole: Posterior
    entries: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @property
    def operations(self) -> int:
        return self.whole.operations

    def init(self, rng_key: PRNGKeyArray, start: Start) -> Chain:
        return self.whole.init(rng_key, start)

    def step(self, rng_key: PRNGKeyArray, chain: Any, clock: Clock) -> Chain:
        return self.whole.step(rng_key, chain, clock)

    def draw(self, chain: Any) -> dict[str, Array]:
        return cropped(self.whole.draw(chain), dict(self.entries))


def cropped(draws: dict[str, Any], entries: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    whole = {name: values for name, values in draws.items() if entries.get(name) != ()}
    return whole | {name: draws[name][..., np.array(own)] for name, own in entries.items() if own}


class GibbsState(NamedTuple):
    """`extra_fields` may name "i", "chain.log_density", "chain.failures" or a chain's fields."""

    i: Int[Array, "*chain"]  # sweeps done
    z: dict[str, Array]  # the current draw
    chain: Any  # the method's own state
    rng_key: PRNGKeyArray
    num_warmup: Int[Array, ""]
    # MCMC reuses compiled code, so the data travel in the state and never on the kernel.
    posterior: Posterior
    stamp: Stamp | None = None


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
            if isinstance(baseline, ModalData) or not callable(
                getattr(baseline, "require_model", 0)
            ):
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
        self._running, self._posterior = _Running(), None

    @abstractmethod
    def ready(
        self, survey: Paired, before: Paired | None, foresee: Foresee | None = None
    ) -> Prepared:
        """Pass the surveys through the method's door. Nothing is traced here."""

    def paired(self, data: ModalData) -> tuple[Paired, Paired | None]:
        """This survey, and the baseline's."""
        if self.baseline is None:
            return (pair if self.sparse else pair_baseline)(self.structure, data), None
        before = pair_baseline(self.structure, self.baseline.data)
        return pair(self.structure, data, before), before

    def prepare(self, data: ModalData) -> Posterior:
        """Check the data against the model, and build the problem."""
        with numerics():
            posterior, _, entries, _ = self.ready(*self.paired(data))
        return Cropped(posterior, tuple(entries.items())) if entries else posterior

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> GibbsState:
        require_float64("The kernels need")
        data = (*model_args, *(model_kwargs or {}).values())
        if len(data) != 1 or not isinstance(data[0], ModalData):
            raise InputError("The kernel takes one ModalData: call mcmc.run(key, data).")
        given = self._starts(init_params, () if is_prng_key(rng_key) else (len(rng_key),))
        if self._running.survey != (survey := data[0].fingerprint):
            # Parallel chains call `init` under pmap, but the preparation needs real numbers.
            with jax.core.eval_context():
                self._posterior = jax.tree.map(jnp.asarray, self.prepare(data[0]))
            self._running.survey = survey
        assert self._posterior is not None
        with lenient():
            state = start(rng_key, self._posterior, num_warmup, given)
        return state._replace(stamp=Stamp(survey, self._running))

    def _starts(self, init_params: Any, chains: tuple[int, ...]) -> Start:
        """The checked `init_params`, with a row for each chain of a batch."""
        names, count = ("stiffness", "loss")[: 1 + self.starts_from_loss], len(self.structure.names)
        if init_params is None:
            return {}
        if not isinstance(init_params, Mapping) or len(init_params) != 1:
            raise InputError('init_params must be a dict of one entry: {"stiffness": theta}.')
        ((name, values),) = init_params.items()
        if name not in names:
            raise InputError(f"init_params names {name!r}. {suggest(name, names)}")
        if np.shape(values) not in ((count,), (*chains, count)):
            raise InputError(
                f"init_params[{name!r}] has shape {np.shape(values)}. Give a number for each of "
                f"the {count} substructures, with a leading axis if there are several chains."
            )
        if not isinstance(values, jax.core.Tracer):
            left = (
                np.asarray(values, float) if name == "stiffness" else 1 - np.asarray(values, float)
            )
            if not (np.isfinite(left) & (left > 0)).all():
                raise InputError(
                    f"init_params[{name!r}] is {values}. Leave each substructure a positive and "
                    "finite stiffness."
                )
        return {name: jnp.broadcast_to(jnp.asarray(values, float), (*chains, count))}

    @property
    def starts_from_loss(self) -> bool:
        """Whether `init_params` may give the "loss" in place of the "stiffness"."""
        return False

    def sample(
        self, state: GibbsState, model_args: Any = (), model_kwargs: Any = None
    ) -> GibbsState:
        if state.stamp is not None and self._running.survey not in ("", state.stamp.survey):
            raise InputError(
                "The chains were warmed up on other data. Set mcmc.post_warmup_state = None "
                "to start again on these."
            )
        with lenient():
            return step(state)


def start(
    rng_key: PRNGKeyArray, posterior: Posterior, num_warmup: Any, given: Start | None = None
) -> GibbsState:
    """One chain for one key, or a batch of chains for a batch of keys."""
    own = _start(rng_key, posterior, given or {})
    return GibbsState._make((*own, jnp.asarray(num_warmup), posterior, None))


@jax.jit
def _start(rng_key: PRNGKeyArray, posterior: Posterior, given: Start) -> tuple[Any, ...]:
    def one(key: PRNGKeyArray, given: Start) -> tuple[Any, ...]:
        key, start_key = jax.random.split(key)
        chain = posterior.init(start_key, given)
        return jnp.zeros((), int), posterior.draw(chain), chain, key

    return (one if is_prng_key(rng_key) else jax.vmap(one))(rng_key, given)


def step(state: GibbsState, extended: Any = False) -> GibbsState:
    """One sweep of every chain."""
    sweeps = state.i.ravel()[0]
    clock = Clock(sweeps, sweeps < state.num_warmup, jnp.asarray(extended))

    def one(own: tuple[Array, Any, PRNGKeyArray]) -> tuple[Any, ...]:
        i, chain, key = own
        key, sweep_key = jax.random.split(key)
        chain = state.posterior.step(sweep_key, chain, clock)
        return i + 1, state.posterior.draw(chain), chain, key

    own = state.i, state.chain, state.rng_key
    i, z, chain, rng_key = (
        one(own)
        if is_prng_key(state.rng_key)
        else map_factorisations(one, own, state.posterior.operations)
    )
    return state._replace(i=i, z=z, chain=chain, rng_key=rng_key)
