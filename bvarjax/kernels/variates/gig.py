"""Generalised inverse Gaussian variates, by the three methods of Hörmann and Leydold (2014).

Each method draws log x from x^(p-1) exp(-omega (x + 1/x) / 2) with p >= 0. They work in logs or
in units of the mode, because shrinkage priors give values of omega far below the smallest float.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax.scipy.special import xlogy
from jaxtyping import Array, ArrayLike, Bool, Float

from bvarjax.kernels.variates.gamma import broadcast_floats, rejection_sample
from bvarjax.kernels.variates.random import Key, Shape, split, uniform

Batch = Float[Array, "*batch"]
# Takes three uniforms; returns a candidate for log x and whether it is accepted.
Attempt = Callable[[Batch, Batch, Batch], tuple[Batch, Bool[Array, "*batch"]]]
_LOG_2 = math.log(2)


def _shifted_ratio_of_uniforms(p: Batch, log_omega: Batch) -> Attempt:
    """For p > 2 or omega > 3. With x = mode (1 + d), the box's sides solve a cubic in 1/d."""
    omega = jnp.exp(log_omega)
    total = jnp.hypot(p - 1, omega)
    up, down = (total + p - 1) / 2, (total - p + 1) / 2

    def log_density(d: Batch) -> Batch:
        return (p - 1) * jnp.log1p(d) - up * d + down * d / (1 + d)

    # z^3 + 2 z^2 - (total / 2 - 1) z - up / 2 = 0, by the trigonometric formula.
    radius = jnp.sqrt(total / 6 + 1 / 9)
    constant = total / 3 - up / 2 - 2 / 27
    angle = jnp.arccos(jnp.clip(-constant / radius / radius / radius / 2, -1, 1)) / 3
    right = 1 / (2 * radius * jnp.cos(angle) - 2 / 3)
    left = 1 / (2 * radius * jnp.cos(angle + 2 * math.pi / 3) - 2 / 3)
    low, high = (d * jnp.exp(log_density(d) / 2) for d in (left, right))
    log_mode = jnp.log(2 * up) - log_omega

    def attempt(u: Batch, v: Batch, _: Batch) -> tuple[Batch, Array]:
        d = (low + u * (high - low)) / v
        return log_mode + jnp.log1p(d), (d > -1) & (2 * jnp.log(v) <= log_density(d))

    return attempt


def _ratio_of_uniforms(p: Batch, log_omega: Batch) -> Attempt:
    """For moderate parameters, in terms of y = omega x / 2."""
    omega = jnp.exp(log_omega)
    b = omega * omega / 4
    total = jnp.hypot(p - 1, omega)
    mode = jnp.where(p >= 1, (total + p - 1) / 2, 2 * b / (total + 1 - p))
    peak = xlogy(p - 1, mode) - total

    def log_density(y: Batch) -> Batch:
        return (p - 1) * jnp.log(y) - y - b / y - peak

    widest = (p + 1 + jnp.hypot(p + 1, omega)) / 2
    width = widest * jnp.exp(log_density(widest) / 2)

    def attempt(u: Batch, v: Batch, _: Batch) -> tuple[Batch, Array]:
        y = u * width / v
        return jnp.log(y) + _LOG_2 - log_omega, 2 * jnp.log(v) <= log_density(y)

    return attempt


def _three_piece_hat(p: Batch, log_omega: Batch) -> Attempt:
    """For p < 1 and small omega: a constant, then a power, then an exponential."""
    omega = jnp.exp(log_omega)
    log_first = log_omega - jnp.log1p(-p)
    log_second = _LOG_2 - log_omega
    span = log_second - log_first

    def log_density(log_x: Batch) -> Batch:
        return (p - 1) * log_x - jnp.exp(log_x - log_second) - jnp.exp(-log_x - log_second)

    peak = log_density(log_omega - jnp.log(1 - p + jnp.hypot(1 - p, omega)))
    fall = -jnp.expm1(-p * span)
    # The pieces' areas, in units of (2 / omega)^p.
    flat = jnp.exp(peak + log_first - p * log_second)
    power = jnp.exp(-omega) * jnp.where(p > 0, fall / p, span)
    area = flat + power + math.exp(-1)

    def attempt(u: Batch, v: Batch, piece: Batch) -> tuple[Batch, Array]:
        pieces = [piece * area < flat, piece * area < flat + power]
        log_u = jnp.log(u)
        middle = log_second + jnp.where(p > 0, jnp.log1p(-u * fall) / p, -u * span)
        log_x = jnp.select(pieces, [log_first + log_u, middle], log_second + jnp.log1p(-log_u))
        hat = jnp.select(pieces, [peak, (p - 1) * log_x - omega], (p - 1) * log_second + log_u - 1)
        return log_x, jnp.log(v) + hat <= log_density(log_x)

    return attempt


def log_gig(
    key: Key, p: ArrayLike, log_a: ArrayLike, log_b: ArrayLike, shape: Shape | None = None
) -> Float[Array, "..."]:
    """Draw log x, where x has density proportional to x^(p-1) exp(-(a x + b / x) / 2).

    `log_b` may be -inf if p > 0 (a gamma) and `log_a` if p < 0 (an inverse gamma).
    Parameters that define no distribution give NaN.
    """
    p, log_a, log_b = broadcast_floats(shape, p, log_a, log_b)
    order, log_omega = jnp.abs(p), (log_a + log_b) / 2
    limits = jnp.finfo(p.dtype)
    proper = jnp.where(p > 0, jnp.isfinite(log_a), jnp.isfinite(log_b))
    proper &= (p != 0) | jnp.isfinite(log_a)
    valid = proper & jnp.isfinite(p) & (log_omega < math.log(limits.max) - 1)
    # Here omega^(2p) and omega^2 both vanish in floating point, so the law of omega x is its limit.
    vanishing = math.log(limits.tiny) / jnp.minimum(order, 1)
    log_omega = jnp.where(jnp.isneginf(log_omega), vanishing, log_omega)
    omega = jnp.exp(log_omega)
    regimes = [
        (order > 2) | (omega > 3),
        (order >= 1) | (omega > jnp.minimum(0.5, 2 / 3 * jnp.sqrt(jnp.abs(1 - order)))),
    ]
    methods = [
        method(order, log_omega)
        for method in (_shifted_ratio_of_uniforms, _ratio_of_uniforms, _three_piece_hat)
    ]

    def attempt(key: Key) -> tuple[Array, Array]:
        u, v, w = (uniform(part, p.shape, p.dtype) for part in split(key, 3))
        values, flags = zip(*(method(u, v, w) for method in methods), strict=True)
        return jnp.select(regimes, values[:2], values[2]), jnp.select(regimes, flags[:2], flags[2])

    scaled = rejection_sample(key, attempt, valid, p.dtype) + log_omega
    return jnp.where(p >= 0, scaled - log_a, log_b - scaled)


def gig(
    key: Key, p: ArrayLike, a: ArrayLike, b: ArrayLike, shape: Shape | None = None
) -> Float[Array, "..."]:
    """Draw x with density proportional to x^(p-1) exp(-(a x + b / x) / 2)."""
    p, a, b = broadcast_floats(shape, p, a, b)
    return jnp.exp(log_gig(key, p, jnp.log(a), jnp.log(b)))
