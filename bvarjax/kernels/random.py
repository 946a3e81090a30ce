"""Random bits from JAX keys, cheap enough to fuse into the arithmetic that uses them.

With 64-bit types on, a key seeds a SplitMix64 stream (Steele, Lea and Flood 2014). On a CPU each
call of JAX's own generator is a separate loop, which dominates a sweep's compile time and takes a
large share of its run time. Without 64-bit types these functions are `jax.random`'s.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt64

from bvarjax.kernels.fusion import log

Shape = tuple[int, ...]
# A JAX key, or the plain seed that `split` returns with 64-bit types on.
Key = PRNGKeyArray | UInt64[Array, ""]
_STEP = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIER = np.uint64(0xD1342543DE82EF95)


def _mix(z: Any) -> Any:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def splitmix(seed: UInt64[Array, ""], count: int) -> UInt64[Array, " count"]:
    """Return the first outputs of SplitMix64."""
    return _mix(seed + (lax.iota(jnp.uint64, count) + 1) * _STEP)


def _seed(key: Key) -> UInt64[Array, ""]:
    if key.dtype == np.uint64:
        return key
    words = jax.random.key_data(key).astype(jnp.uint64)
    return _mix(words[-2] << 32 | words[-1])


def _wide() -> bool:
    return jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64


def split(key: Key, count: int = 2) -> list[Key]:
    """Return `count` keys for the functions of `bvarjax.kernels`; `jax.random` cannot take them.

    Each is one step of a different full-period congruential generator, and is mixed when used.
    """
    if not _wide():
        return list(jax.random.split(key, count))
    offsets = _mix(np.arange(1, count + 1, dtype=np.uint64) * _STEP) | np.uint64(1)
    return [_seed(key) * _MULTIPLIER + offset for offset in offsets]


def split_array(key: Key, count: int) -> Key:
    """Return many keys as one array, to map over."""
    return splitmix(_mix(_seed(key)), count) if _wide() else jax.random.split(key, count)


def uniform(key: Key, shape: Shape, dtype: DTypeLike) -> Float[Array, "..."]:
    """Draw from the open interval (0, 1), so that `log(u)` and `log(1 - u)` are finite."""
    info = jnp.finfo(dtype)
    unsigned = jnp.dtype(f"uint{info.bits}")
    if _wide():
        bits = splitmix(_mix(_seed(key)), math.prod(shape)).reshape(shape) >> (64 - info.nmant)
    else:
        bits = jax.random.bits(key, shape, unsigned) >> (info.bits - info.nmant)
    one = np.ones((), dtype).view(unsigned)
    return lax.bitcast_convert_type(bits.astype(unsigned) | one, dtype) - (1 - info.eps / 2)


def normal(key: Key, shape: Shape, dtype: DTypeLike) -> Float[Array, "..."]:
    """Draw standard normals by Box and Muller's method, with the sine as its Taylor series."""
    radius_key, angle_key = split(key)
    angle = math.pi * (uniform(angle_key, shape, dtype) - 0.5)
    square, sine = angle * angle, jnp.zeros_like(angle)
    for term in range(10, -1, -1):
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
    return jnp.sqrt(-2 * log(uniform(radius_key, shape, dtype))) * sine * angle


def categorical(key: Key, probability: Float[Array, "choice *batch"]) -> Int[Array, "*batch"]:
    """Draw an index along the first axis."""
    u = uniform(key, probability.shape[1:], probability.dtype)
    return (jnp.cumsum(probability[:-1], axis=0) < u).sum(axis=0, dtype=jnp.int32)


def accepts(key: Key, log_ratio: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Make Metropolis-Hastings decisions. A ratio that is NaN rejects."""
    return log(uniform(key, log_ratio.shape, log_ratio.dtype)) < log_ratio
