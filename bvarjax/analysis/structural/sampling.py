"""Choose how to find rotations, and turn them into equally weighted draws."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bvarjax.analysis.structural import chain
from bvarjax.analysis.structural.cones import Cones, Rules
from bvarjax.analysis.structural.identification import Findings
from bvarjax.analysis.structural.reduced import Reduced, ReducedForm
from bvarjax.analysis.structural.rotations import Rotations, draw_rotations, resample
from bvarjax.analysis.structural.weights import log_narrative_weights, log_zero_weights
from bvarjax.core.errors import InputError

_TRIAL_DRAWS, _TRIAL_TRIES = 24, 256
# So many rotations are kept for each draw, and plain tries aim to find as many.
_KEPT = 6
# Guided tries aim at this variance of the log of a draw's weight.
_NOISE = 0.15
# With fewer `tries`, only plain ones are made.
_FEW_TRIES = 100
_FEW_DRAWS = 100
_AT_ONCE = 50
# The chains of a group of draws have about so many numbers in their rows.
_GROUP_NUMBERS = 2_000_000
_JOINT = "The posterior is the joint one of the VAR and its rotation, with importance weights."
_CONDITIONAL = (
    "The posterior is the conditional one: each draw of the VAR keeps its weight, and its rotation "
    "is uniform among those that meet the restrictions."
)


class RotatedDraws(NamedTuple):
    """Each draw's place among the fit's, counted through all chains, and its shocks' impact."""

    places: Int[np.ndarray, " draw"]
    impacts: Float[np.ndarray, "draw series shock"]
    findings: Findings

    @property
    def effective(self) -> float:
        """Draws that share their VAR count as one, so this errs on the low side."""
        return len(self.places) ** 2 / max(float((np.bincount(self.places) ** 2).sum()), 1)


def first_accepted(
    rng: np.random.Generator, cones: Cones, most: int
) -> tuple[Float[np.ndarray, "draw axis shock"], int]:
    """Return each draw's first plain try that meets the restrictions, or NaN, and the tries."""
    columns = np.full((len(cones), cones.axes, len(cones.zero)), np.nan)
    rows, tried = np.arange(len(cones)), 0
    for done in range(0, most, _AT_ONCE):
        tries = min(_AT_ONCE, most - done)
        found = draw_rotations(rng, cones[rows], tries, 1, False)
        met = found.accepted > 0
        tried += int(np.where(met, found.first + 1, tries).sum())
        columns[rows[met]] = found.columns[met, 0]
        if not len(rows := rows[~met]):
            break
    return columns, tried


class RotationSampler:
    def __init__(self, rules: Rules, form: ReducedForm, tries: int) -> None:
        self.rules, self.form, self.tries, self.rng = rules, form, tries, form.rng
        self.count = int(np.prod(form.shape))
        # The rotations under which the narrative was too unlikely for its weight to be measured.
        self.too_rare = 0
        some = np.linspace(0, self.count - 1, min(self.count, _TRIAL_DRAWS)).astype(int)
        self.trial = Cones.joined([self._cones(x) for x in self._batches(form.picked(some[None]))])

    def _batches(self, form: ReducedForm) -> Iterator[Reduced]:
        rules, series = self.rules, len(form.names)
        periods = len(form.periods) * bool(rules.signs or rules.contributions)
        width = series * max(series, periods, rules.steps * len(rules.series))
        return (reduced for _, _, reduced in form.batches(width))

    def _cones(self, reduced: Reduced) -> Cones:
        return self.rules.cones(reduced, self.rules.responses(reduced))

    def plain_rate(self) -> float:
        """Return the share of plain tries that meet the restrictions in a trial."""
        tries = min(self.tries, 4 * _TRIAL_TRIES)
        return float(draw_rotations(self.rng, self.trial, tries, 1, False).accepted.mean() / tries)

    def guided_tries(self) -> int:
        noise = draw_rotations(self.rng, self.trial, _TRIAL_TRIES, 1, True).noise
        return int(min(max(np.median(noise) * _TRIAL_TRIES / _NOISE, 16), self.tries))

    def _weighted(self, reduced: Reduced, tries: int, guide: bool) -> Rotations:
        """Return rotations with all their weights, and with impacts in place of their columns."""
        rules, responses = self.rules, self.rules.responses(reduced)
        cones = rules.cones(reduced, responses)
        found = draw_rotations(self.rng, cones, tries, _KEPT, guide)
        logs, live = found.log_weights, np.isfinite(found.log_weights)
        if rules.zeros:
            with np.errstate(invalid="ignore", divide="ignore"):
                logs[live] += log_zero_weights(rules, reduced, responses, cones, found.columns)[
                    live
                ]
        if rules.contributions:
            own, rare = log_narrative_weights(rules, reduced, cones, found.coordinates[live])
            logs[live] += own
            self.too_rare += rare
        return found._replace(columns=rules.root(reduced)[:, None] @ found.columns)

    def joint(self, tries: int, guide: bool) -> RotatedDraws:
        parts = [self._weighted(reduced, tries, guide) for reduced in self._batches(self.form)]
        found = Rotations(*map(np.concatenate, zip(*parts, strict=True)))
        live = np.nonzero(np.isfinite(found.log_weights))
        picks = live
        if size := min(len(live[0]), self.count):
            logs = found.log_weights[live]
            chosen = resample(self.rng, np.exp(logs - logs.max())[None], size)[0]
            picks = live[0][chosen], live[1][chosen]
        tried, accepted = tries * self.count, int(found.accepted.sum())
        work = f"{accepted:,} of {tried:,} rotations were accepted."
        if guide:
            work = f"Each draw of the VAR had {tries:,} guided tries."
        findings = Findings(
            (f"{_JOINT} {work}",), rotations_tried=tried, rotations_accepted=accepted
        )
        return RotatedDraws(picks[0], found.columns[picks], findings)

    def _each(self, find: Callable[[Cones], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Give each draw the rotation that `find` returns for it, unless that is NaN."""
        impacts, group = [], list[tuple[Cones, np.ndarray]]()
        left = self.count
        for reduced in self._batches(self.form):
            group.append((self._cones(reduced), self.rules.root(reduced)))
            left -= len(group[-1][0])
            size = sum(x.size for cones, root in group for x in (root, *cones.positive))
            if size > _GROUP_NUMBERS or not left:
                cones, roots = zip(*group, strict=True)
                impacts.append(np.concatenate(roots) @ find(Cones.joined(cones)))
                group = []
        found = np.concatenate(impacts)
        places = np.flatnonzero(np.isfinite(found).all(axis=(1, 2)))
        return places, found[places]

    def conditional(self) -> RotatedDraws:
        tried = 0

        def find(cones: Cones) -> np.ndarray:
            nonlocal tried
            columns, own = first_accepted(self.rng, cones, self.tries)
            tried += own
            return columns

        places, impacts = self._each(find)
        note = f"{_CONDITIONAL} {len(places):,} of {tried:,} rotations were accepted."
        findings = Findings((note,), rotations_tried=tried, rotations_accepted=len(places))
        return RotatedDraws(places, impacts, findings)

    def chain(self) -> RotatedDraws:
        with np.errstate(invalid="ignore", divide="ignore"):
            trial = chain.run_trial(self.rng, self.trial)
            if trial is None:
                return RotatedDraws(np.zeros(0, int), np.zeros((0, 0, 0)), Findings())

            def find(cones: Cones) -> np.ndarray:
                chains, found = chain.started(self.rng, cones)
                for _ in range(trial.sweeps):
                    chains.sweep()
                return np.where(found[:, None, None], np.moveaxis(chains.columns, 0, 2), np.nan)

            places, impacts = self._each(find)
        note = (
            f"{_CONDITIONAL} Each draw ran its own Markov chain for {trial.sweeps:,} sweeps. Trial "
            f"chains from different starts had an R-hat of {trial.rhat:.2f}."
        )
        stuck = (
            f"The chains over rotations disagree (R-hat {trial.rhat:.2f}), so do not rely on the "
            "bands. The restrictions may be too tight, or may allow separate sets of shocks. Give "
            "each shock signs that no other shock can meet."
        )
        warnings = (stuck,) * (not trial.rhat <= chain.RHAT_LIMIT)
        return RotatedDraws(places, impacts, Findings((note,), warnings, rhat=trial.rhat))


def _first_choice(sampler: RotationSampler, posterior: str, method: str) -> RotatedDraws:
    if method == "chain":
        return sampler.chain()
    rate = 0.0 if method == "guided" else sampler.plain_rate()
    if method == "auto":
        is_easy = rate * sampler.tries >= _KEPT or sampler.tries < _FEW_TRIES
        method = "reject" if is_easy else "guided"
    if posterior == "conditional":
        return sampler.conditional() if method == "reject" else sampler.chain()
    if method == "guided":
        return sampler.joint(sampler.guided_tries(), guide=True)
    return sampler.joint(int(np.ceil(_KEPT / max(rate, _KEPT / sampler.tries) - 1e-9)), guide=False)


def sample(
    rules: Rules, form: ReducedForm, tries: int, posterior: str, method: str
) -> RotatedDraws:
    """Where weights leave too few draws, "auto" gives up the joint posterior, and says so."""
    sampler = RotationSampler(rules, form, tries)
    found, warnings = _first_choice(sampler, posterior, method), list[str]()
    few = min(_FEW_DRAWS, sampler.count / 4)
    if found.effective < few and (posterior, method) == ("joint", "auto") and tries >= _FEW_TRIES:
        other = sampler.chain()
        if other.effective > 4 * found.effective:
            warnings.append(
                f"The joint posterior had only {found.effective:.0f} effective draws, so this is "
                "the conditional one. For the joint one, fit with more draws or raise `tries`."
            )
            found = other
    if not len(found.places):
        tried = found.findings.rotations_tried
        raise InputError(
            f"None of {f'{tried:,}' if tried else 'the'} rotations met the restrictions. They may "
            "contradict each other or the data. Relax them, or raise `tries`."
        )
    if sampler.too_rare:
        warnings.append(
            f"Under {sampler.too_rare:,} rotations the narrative is so unlikely that their weights "
            "are too small. Use fewer events, or posterior='conditional', which needs no weights."
        )
    if lost := sampler.count - len(found.places):
        warnings.append(
            f"Too few rotations met the restrictions, so {lost:,} of {sampler.count:,} draws were "
            "left out."
        )
    if found.effective < few:
        warnings.append(
            f"The result rests on {found.effective:.0f} effective draws. Fit with more draws, or "
            "raise `tries`."
        )
    findings = found.findings._replace(
        notes=(*found.findings.notes, f"Effective draws: {found.effective:,.0f}."),
        warnings=(*found.findings.warnings, *warnings),
        effective_draws=found.effective,
    )
    return found._replace(findings=findings)
