"""Run the package with the shapes in its functions' annotations checked.

The checks are added as modules are imported, so this needs a process of its own. Sweeps are only
traced, which meets every annotation and compiles nothing.
"""

import contextlib
import importlib
import re

import equinox as eqx
import jax
import numpy as np
from beartype import BeartypeConf, beartype
from jaxtyping import install_import_hook

PACKAGES = ["kernels", "regression", "priors", "covariance", "observation", "inference", "analysis"]


def checker(function):
    """Check the annotations that name an array's shape. The rest are mypy's business.

    They cannot all hold here, because a hyperparameter that is a `float` to its user is traced.
    """
    hints = function.__annotations__
    function.__annotations__ = {
        k: x
        for k, x in hints.items()
        if "jaxtyping." in repr(x) and not re.search("~|Self", repr(x))
    }
    return beartype(function, conf=BeartypeConf(is_pep484_tower=True))


def trace_sweep(sweep):
    def run(sweep, key):
        state = sweep.prepared(jax.numpy.array(0), sweep.init(key))
        state = sweep.moved_on(sweep.step(key, state)[0], jax.numpy.array(1))
        return sweep.record(state), sweep.misfit(sweep.at(state))

    eqx.filter_eval_shape(run, sweep, jax.random.key(0))


def trace_cavi(cavi):
    key = jax.random.key(0)
    shapes = eqx.filter_eval_shape(cavi.gibbs.init, key)
    start = jax.tree.map(lambda x: jax.numpy.ones(x.shape, x.dtype), shapes)
    eqx.filter_eval_shape(
        lambda state: cavi.draw(key, cavi.step(state)[0], start, 2), cavi.init(start)
    )


def main():
    with install_import_hook([f"bvarjax.{name}" for name in PACKAGES], "tests.shapes.checker"):
        bv = importlib.import_module("bvarjax")
    from bvarjax.analysis.diagnostics.likelihood import pointwise_log_likelihood
    from tests.mixed import monthly, published
    from tests.promises.stored import FITS
    from tests.runtime.test_accelerators import SWEEPS, VARIATIONAL
    from tests.support import FIXTURES, awkward_panel, engine_and_problem, panel, sweep_of

    try:
        bv.kernels.sv_init(np.zeros((2, 2)), 5)
    except TypeError:
        print("A wrong shape is refused.")
    with jax.enable_x64(True):
        trace_sweep(sweep_of(bv.recommended(awkward_panel()), awkward_panel()))
        mixed = published(monthly(60))
        for pair in [(bv.Minnesota(), bv.FactorSV(1)), (bv.NaturalConjugate(), bv.Kronecker())]:
            trace_sweep(sweep_of(bv.VAR(2, *pair, aggregation={"gdp": "growth"}), mixed))
        for sampler, prior, covariance in SWEEPS.values():
            trace_sweep(sweep_of(bv.VAR(2, prior, covariance), panel(), sampler=sampler))
        for _, prior, covariance in map(SWEEPS.get, VARIATIONAL):
            engine, problem = engine_and_problem(bv.VAR(2, prior, covariance), panel())
            trace_cavi(engine.cavi(problem, "auto", "float64"))
    for prior in (bv.Subspace(), bv.AsymmetricConjugate(subspace=True), bv.Minnesota()):
        covariance = bv.Constant(fixed=isinstance(prior, bv.Minnesota))
        bv.VAR(2, prior, covariance).fit(panel(), 5, progress=False)
    stored = [FIXTURES / "format_1" / "fits" / f"{name}.nc" for name in FITS]
    for fit in map(bv.load, [*stored, FIXTURES / "format_2" / "fit.nc"]):
        names = list(fit.data.columns)
        fit.forecast(5, conditions={names[1]: [0.0, 0.0]})
        fit.predictive_mixtures([1, 4], names[:2])[1].log_density(np.zeros(2), [0, 1])
        fit.variance_decomposition(4, bv.SignRestrictions({"up": {names[0]: "+"}}))
        fit.irf(4, "long-run", series=names[:1])
        fit.historical_decomposition(shocks=names[:2])
        fit.correlation()
        origin = fit._origin(fit.model.extra_regressors(fit.sample, 0))
        with contextlib.suppress(bv.InputError):
            labels = np.arange(len(origin.extra))
            pointwise_log_likelihood(fit.posterior, fit.model.covariance, origin, labels)
        str(fit)
    fit = bv.VAR(2, bv.Flat()).fit(panel(), 10, progress=False)
    story = [bv.ShockSign("up", "1995Q1"), bv.Contribution("up", "gdp", "1995Q1..1995Q2", "most")]
    for posterior, method in [("joint", "guided"), ("conditional", "chain")]:
        options = {"narrative": story, "posterior": posterior, "method": method}
        fit.irf(2, bv.SignRestrictions({"up": {"gdp": "+", "rate": (0, 1)}}, **options))
    fit.shocks(bv.Instrument(panel(seed=1), ["gdp", "cpi"]))
    fit.historical_decomposition(units="change")
