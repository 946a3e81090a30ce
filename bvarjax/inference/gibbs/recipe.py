"""Which moves a model's sweep has, and in what order."""

from typing import Any

from bvarjax.core.abilities import DrawsLocal, HasFactors, Offers, UpdatesShared
from bvarjax.inference.gibbs.moves.clusters import DrawClusterBlock, DrawCommon, ScanCluster
from bvarjax.inference.gibbs.moves.conjugate_draws import DrawConjugate, DrawOmega
from bvarjax.inference.gibbs.moves.equations import DrawEquations, DrawOwnLags
from bvarjax.inference.gibbs.moves.move import Move
from bvarjax.inference.gibbs.moves.parts import DrawCovariance, DrawShrinkage, DrawStage
from bvarjax.inference.gibbs.moves.scans import FocusedScan, Scan
from bvarjax.inference.gibbs.position import Target
from bvarjax.kernels.algebra.linalg import SMALL
from bvarjax.priors.prior import IndependentPrior
from bvarjax.regression.design import Design


def recipe(target: Target, sampler: str, tuning: Any = 0) -> tuple[Move, ...]:
    """`tuning` is how many sweeps the focused scan learns for, or a conjugate prior's proposal."""
    prior, covariance, design = target.prior, target.covariance, target.design
    stages = [DrawStage(stage.name) for stage in target.observation.stages]
    if not isinstance(prior, IndependentPrior):
        return DrawConjugate(tuning), DrawOmega(), *stages
    moves: list[Move] = [DrawCovariance()]
    if prior.degenerate:
        return *moves, *stages
    # Such regressors are collinear, so their coefficients need to move together.
    collinear = bool(design.terms and (design.layout.related or not design.terms.is_plain))
    if sampler != "block" and isinstance(covariance, HasFactors):
        moves.append(ScanCluster())
        if rows := _common_rows(design):
            moves.append(DrawCommon(rows))
        if collinear:
            moves.append(DrawClusterBlock())
    if design.own is not None:
        moves.append(DrawOwnLags())
    only_offers = isinstance(prior, Offers) and not isinstance(prior, DrawsLocal)
    if sampler == "block":
        moves.append(DrawEquations())
    if sampler == "focused":
        moves.append(FocusedScan(collinear, tuning))
    elif sampler == "fast" or only_offers:
        moves.append(Scan(collinear))
    if isinstance(prior, UpdatesShared):
        moves.append(DrawShrinkage())
    return *moves, *stages


def _common_rows(design: Design) -> tuple[int, ...]:
    """Return the places of the intercept and the leading components, if there are components."""
    components = 0 if design.terms is None else design.terms.weights.shape[1]
    first = design.layout.regressors - components
    count = min(components, SMALL - 1, len(design.targets) // 10)
    return (design.layout.slopes, *range(first, first + count)) if count else ()
