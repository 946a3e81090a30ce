"""Random bits from JAX keys, cheap enough to fuse into the arithmetic that uses them.

With 64-bit types on, a key seeds a SplitMix64 stream (Steele, Lea and Flood 2014). On a CPU each
call of JAX's own generator is a separate loop, which dominates a sweep's compile time and takes a
large share of its run time. Without 64-bit types these functions are `jax.random`'s.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt64

Shape = tuple[int, ...]
_STEP = np.uint64(0x9E3779B97F4A7C15)
# Keeps the keys that are split from a key apart from the variates that are drawn with it.
_SPLIT = np.uint64(0xD1B54A32D192ED03)


def _mix(z: UInt64[Array, "..."]) -> UInt64[Array, "..."]:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def splitmix(seed: UInt64[Array, ""], count: int) -> UInt64[Array, " count"]:
    """Return the first outputs of SplitMix64."""
    return _mix(seed + (lax.iota(jnp.uint64, count) + 1) * _STEP)


def _seed(key: PRNGKeyArray) -> UInt64[Array, ""]:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return _mix(words[-2] << 32 | words[-1])


def _wide() -> bool:
    return jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    """Return `count` independent keys."""
    if not _wide():
        return jax.random.split(key, count)
    words = lax.bitcast_convert_type(splitmix(_seed(key) ^ _SPLIT, count), jnp.uint32)
    return lax.optimization_barrier(jax.random.wrap_key_data(words, impl="threefry2x32"))


def uniform(key: PRNGKeyArray, shape: Shape, dtype: DTypeLike) -> Float[Array, "..."]:
    """Draw from the open interval (0, 1), so that `log(u)` and `log(1 - u)` are finite."""
    info = jnp.finfo(dtype)
    unsigned = jnp.dtype(f"uint{info.bits}")
    if _wide():
        bits = splitmix(_seed(key), math.prod(shape)).reshape(shape) >> (64 - info.nmant)
    else:
        bits = jax.random.bits(key, shape, unsigned) >> (info.bits - info.nmant)
    one = np.ones((), dtype).view(unsigned)
    return lax.bitcast_convert_type(bits.astype(unsigned) | one, dtype) - (1 - info.eps / 2)


def normal(key: PRNGKeyArray, shape: Shape, dtype: DTypeLike) -> Float[Array, "..."]:
    """Draw standard normals."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform(key, shape, dtype) - 1)


def accepts(key: PRNGKeyArray, log_ratio: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Make Metropolis-Hastings decisions. A ratio that is NaN rejects."""
    return jnp.log(uniform(key, log_ratio.shape, log_ratio.dtype)) < log_ratio
