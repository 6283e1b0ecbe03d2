"""The default method's likelihood, for a NumPyro model of the user's own."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from hsbl_jax.collapsed.answers.predictions import Numbers
from hsbl_jax.collapsed.density.events import TOTAL_LOSS
from hsbl_jax.collapsed.density.levels import LEVEL, Levels
from hsbl_jax.collapsed.density.likelihood import (
    Anchor,
    Change,
    Problem,
    Whitened,
    monitoring_model,
    whiten,
)
from hsbl_jax.collapsed.density.pointwise import log_conditionals, replicate
from hsbl_jax.collapsed.prepare import explain
from hsbl_jax.collapsed.priors import Priors, checked_priors
from hsbl_jax.collapsed.setup import Setting
from hsbl_jax.core.compiling import lenient, numerics, require_float64
from hsbl_jax.errors import InputError, require_type, suggest
from hsbl_jax.structure.modal_data import ModalData
from hsbl_jax.structure.model import StructuralModel, tie_matrix
from hsbl_jax.structure.pairing import pair, pair_baseline

Loss = Float[Array, " substructure"]
# Here each part loses its stiffness evenly, since uneven damage has no gradient at no loss.
IN_USE = [name for name in Levels._fields if name != "partial_damage"]


class ModalLikelihood(eqx.Module):
    """The log likelihood of both surveys, as a function of each substructure's loss.

    The stiffness as built, the model's error, the sensors' errors and the weather are integrated
    out. The error levels, and which modes are spurious, are held at the default method's best
    explanation of the surveys. Pass any level by name to set it, or to sample it.

    Args:
        before: The survey of the intact structure, or its `Baseline`.
        priors: Their `weather` and `model_error` apply here.

    Example:
        >>> numpyro.enable_x64()
        >>> likelihood = ModalLikelihood(model, before, after)
        >>> def rising_damp():
        ...     base = numpyro.sample("base", dist.Uniform(0, 0.8))
        ...     numpyro.factor("modes", likelihood(base * jnp.exp(-height / 2)))
    """

    levels: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True, repr=False)  # of the `pointwise` numbers
    _problem: Problem = eqx.field(repr=False)
    _anchors: tuple[Anchor, ...] = eqx.field(repr=False)  # rival fits of the baseline, summed over
    _intact: Change = eqx.field(repr=False)
    _weather_sd: Array = eqx.field(repr=False)
    _numbers: Numbers = eqx.field(repr=False)

    def __init__(
        self, model: StructuralModel, before: Any, after: ModalData, *, priors: Priors | None = None
    ):
        require_type(model, StructuralModel, "model")
        require_type(after, ModalData, "after")
        tied = None
        if callable(getattr(before, "require_model", None)):
            before.require_model(model)
            before, tied, priors = before.data, before.tied, priors or before.priors
        require_type(before, ModalData, "before")
        ties, priors = tie_matrix(model.names, tied), checked_priors(priors, model.names)
        with numerics():
            earlier = pair_baseline(model, before)
            setting = Setting(model, ties, priors=priors)
            comparison, found, _ = explain(setting, earlier, pair(model, after, earlier))
            best, density = found[0].position, comparison.density
            observed = comparison.observed.without(best.spurious)
            numbers = Numbers.of(comparison.layout, comparison.after, observed)
            self.names, self.labels = model.names, tuple(numbers.labels())
            self._problem = density.problem
            self._anchors = tuple(density.anchor(k) for k in range(len(comparison.rivals)))
            self._intact, self._weather_sd, self._numbers, self.levels = jax.device_put(
                (
                    density.split(0 * best.change, best.spurious),
                    comparison.events.scale[0, 0, 0],
                    numbers,
                    {name: np.exp(best.levels[getattr(LEVEL, name)]) for name in IN_USE},
                )
            )

    def __call__(self, loss: Loss, **levels: Any) -> Float[Array, ""]:
        """A loss is a fraction: 0.2 for 20%, and negative for a gain."""
        with lenient():
            whites = self._whitened(loss, levels)
            constant = (self._anchors[0].used + len(self.labels)) * np.log(2 * np.pi) / 2
            total = jax.nn.logsumexp(jnp.stack([white.log_likelihood for white in whites]))
            return total - np.log(len(whites)) - constant

    def pointwise(self, loss: Loss, **levels: Any) -> Float[Array, " number"]:
        """The log likelihood of each number of the later survey given all others, for ArviZ."""
        with lenient():
            whites = self._whitened(loss, levels)
            weights = jax.nn.log_softmax(jnp.stack([white.log_likelihood for white in whites]))
            each = jnp.stack([log_conditionals(white)[self._numbers.points] for white in whites])
            return -jax.nn.logsumexp(weights[:, None] - each, 0)

    def predict(self, rng_key: PRNGKeyArray, loss: Loss, **levels: Any) -> dict[str, Array]:
        """A later survey as it might have come out: its mean "frequency_hz", and "shape"."""
        with lenient():
            whites, (first, second) = self._whitened(loss, levels), jax.random.split(rng_key)
            normal = jax.random.normal(first, (len(whites[0].design),))
            weights = jnp.stack([white.log_likelihood for white in whites])
            changes = jnp.stack([replicate(white, normal) for white in whites])
            return self._numbers.survey(changes[jax.random.categorical(second, weights)])

    @property
    def observed(self) -> dict[str, Array]:
        """The later survey, in the form of `predict`."""
        with lenient():
            return self._numbers.survey(jnp.zeros(self._problem.survey.used.size))

    def _whitened(self, loss: Loss, levels: dict[str, Any]) -> list[Whitened]:
        require_float64("ModalLikelihood needs")
        if jnp.shape(loss := jnp.asarray(loss, float)) != (len(self.names),):
            raise InputError(
                f"loss has shape {jnp.shape(loss)}. Give a fraction for each of the "
                f"{len(self.names)} substructures, and use jax.vmap for many sets of them."
            )
        for name in levels.keys() - self.levels.keys():
            raise InputError(f"{name!r} is no error level. {suggest(name, self.levels)}")
        levels = self.levels | levels
        log_levels = jnp.log(
            jnp.stack([jnp.asarray(levels.get(name, 1), float) for name in Levels._fields])
        )
        damage = self._intact.damage.at[: len(loss)].set(jnp.log1p(-jnp.minimum(loss, TOTAL_LOSS)))
        change = self._intact._replace(damage=damage)
        return [
            _whitened(self._problem, anchor, change, self._weather_sd, log_levels)
            for anchor in self._anchors
        ]


@jax.jit
def _whitened(
    problem: Problem, anchor: Anchor, change: Change, weather_sd: Array, levels: Array
) -> Whitened:
    linear = monitoring_model(problem, anchor, change)
    weather, (*rest, later) = weather_sd * linear.design[:, 0], linear.errors
    later = later._replace(fixed=later.fixed + jnp.outer(weather, weather))
    linear = linear._replace(
        errors=(*rest, later), design=linear.design[:, :0], as_built=linear.as_built[:, :0]
    )
    return whiten(linear, linear.covariance(levels))
