"""A model's sampler as pure functions, for other people's `jit`, `vmap` and `scan`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from bvarjax.core.errors import InputError
from bvarjax.inference.chains import ModelSweep
from bvarjax.inference.problem import Problem
from bvarjax.runtime.sweeps import batchable_step


class State(NamedTuple):
    """`coefficients` are in the data's units, and are only read. `inner` is the chain's state."""

    coefficients: Float[Array, "equation regressor"]
    inner: Any


class _Parts(NamedTuple):
    sampler: ModelSweep[Any]
    centre: Float[Array, " series"]
    scale: Float[Array, " series"]
    regressor_centre: Float[Array, " regressor"]
    regressor_scale: Float[Array, " regressor"]

    def state(self, inner: Any) -> State:
        design = self.sampler.design
        slopes = design.whole(inner.coefficients) * self.scale[:, None] / self.regressor_scale
        level = self.centre - (slopes * self.regressor_centre).sum(axis=1)
        return State(slopes.at[:, design.whole_layout.slopes].add(level), inner)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """What `VAR.kernel` returns. It is a pytree of arrays, so it can be an argument of `jit`, and
    kernels of one shape can be stacked for `vmap`."""

    arrays: list[Array | None]
    # The tree's structure, and its leaves that are not arrays.
    rest: tuple[Any, tuple[Any, ...]] = field(metadata={"static": True})

    @classmethod
    def _of(cls, parts: _Parts) -> "Kernel":
        leaves, structure = jax.tree.flatten(parts)
        arrays, rest = eqx.partition(leaves, eqx.is_array)
        return cls(arrays, (structure, tuple(rest)))

    @classmethod
    def of(cls, sampler: ModelSweep[Any], problem: Problem, dtype: str) -> "Kernel":
        """Wrap an engine's sweep. In float32 it holds nothing of 64 bits."""
        units, regressors = (
            problem.units,
            problem.units.of_regressors(problem.layout, problem.extra_units),
        )
        parts = _Parts(sampler, units.centre, units.scale, regressors.centre, regressors.scale)  # type: ignore[arg-type]

        def narrow(x: Any) -> Any:
            kinds = {"f": dtype, "i": "int32"}
            return jnp.asarray(np.asarray(x, kinds.get(x.dtype.kind))) if eqx.is_array(x) else x

        return cls._of(jax.tree.map(narrow, parts))

    @property
    def _parts(self) -> _Parts:
        # Without the barrier, XLA would spend its time folding data that a caller closed over.
        arrays = lax.optimization_barrier(self.arrays)
        return jax.tree.unflatten(self.rest[0], eqx.combine(arrays, list(self.rest[1])))

    def _checked(self) -> "Kernel":
        wide = any(x is not None and x.dtype == np.float64 for x in self.arrays)
        if wide and jax.dtypes.canonicalize_dtype(float) != np.float64:
            raise InputError(
                "This kernel is in float64, and JAX's 64-bit types are off here. Call it under "
                "`jax.enable_x64(True)`, or build it with dtype='float32'."
            )
        return self

    def init(self, key: PRNGKeyArray) -> State:
        """Return a starting state."""
        return _init(self._checked(), key)

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, dict[str, Array]]:
        """Run one sweep. The second result says what was accepted, if anything was proposed."""
        return _step(self._checked(), key, state)

    def record(self, state: State) -> dict[str, Array]:
        """Return one draw of the variables of `Fit.posterior`, with factors not yet identified."""
        sampler, _, scale, *_ = self._checked()._parts
        found = sampler.record(state.inner)
        restored = sampler.covariance.restore(found, scale)
        return {**found, **restored, "coefficients": state.coefficients}

    def with_data(self, values: Float[ArrayLike, "period series"]) -> "Kernel":
        """Return the kernel for other data of the same shape, which may be traced.

        The model stays the same: the standardisation and the prior's scales are still those of
        the first data.
        """
        parts = self._checked()._parts
        if parts.sampler.prior_reads_data:
            raise InputError(
                "This prior is built from the data, so other data would change the model. Use one "
                "with no dummy observations and no subspace."
            )
        design, values = parts.sampler.design, jnp.asarray(values, parts.scale.dtype)
        if design.counted is not None or design.kept is not None:
            raise InputError(
                "This model's outliers were found in its first data, so it takes no others. Use "
                "outliers='keep'."
            )
        shape = (len(design.targets) + design.whole_layout.lags, design.layout.series)
        if values.shape != shape:
            raise InputError(
                f"The data have the shape {values.shape}, and this kernel needs {shape}."
            )
        design = design.with_values((values - parts.centre) / parts.scale)
        return self._of(parts._replace(sampler=parts.sampler.with_design(design)))

    def log_likelihood(self, state: State) -> Float[Array, ""]:
        """Return the log density of the data given the state and the first lags, up to terms that
        the data do not enter. It is for updating what the data depend on, through `with_data`."""
        return -self._checked()._parts.sampler.misfit(state.inner) / 2

    def to_numpyro(self) -> Any:
        """Return a kernel for `numpyro.infer.MCMC`."""
        try:
            from bvarjax.models.numpyro_adapter import NumPyroKernel
        except ImportError:
            raise InputError(
                'This needs NumPyro. Install bvarjax with the extra "numpyro".'
            ) from None
        return NumPyroKernel(self)


@jax.jit
def _init(kernel: Kernel, key: PRNGKeyArray) -> State:
    parts = kernel._parts
    return parts.state(parts.sampler.init(key))


@jax.jit
def _step(kernel: Kernel, key: PRNGKeyArray, state: State) -> tuple[State, dict[str, Array]]:
    parts = kernel._parts
    inner, info = batchable_step(parts.sampler, key, state.inner)
    return parts.state(inner), {name: x for name, x in info._asdict().items() if x is not None}
