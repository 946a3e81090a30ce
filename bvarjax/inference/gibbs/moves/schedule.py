"""Make a costly move in only some of the sweeps."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from bvarjax.inference.gibbs.moves.move import Move
from bvarjax.inference.gibbs.moves.parts import DrawStage
from bvarjax.inference.gibbs.position import Position
from bvarjax.kernels.variates.random import Key, split, uniform

_STATE = ("deviations", "prior", "covariance", "own")


class Sometimes(Move):
    """Make a `move` with this `chance`. It reports zeros for a sweep that goes without."""

    move: Move
    chance: float = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.move.name

    @property
    def factorises(self) -> bool:  # type: ignore[override]
        return self.move.factorises

    def step(self, key: Key, position: Position) -> tuple[Position, Any]:
        (coin, key), is_stage = split(key), isinstance(self.move, DrawStage)
        names = (*_STATE, "stages" if is_stage else "residuals")

        @jax.jit  # So that it is traced once.
        def made() -> Any:
            # The stages end a sweep, so only those that are drawn need the panel laid out again.
            start = position.target.at(position.state, position.luck) if is_stage else position
            moved, info = self.move.step(key, start)
            return {name: getattr(moved, name) for name in names}, info

        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), made.eval_shape()[1])
        kept = {name: getattr(position, name) for name in names}, nothing
        is_due = uniform(coin, (), position.deviations.dtype) < self.chance
        changes, info = lax.cond(is_due, made, lambda: kept)
        return position.moved(**changes), info
