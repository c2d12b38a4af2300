"""Variation per episode: a linear mixed model, and the shape of its main factors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from lqinfer.bootstrap.units import WHOLE_EPISODE, unit_keys
from lqinfer.control.linalg import packed_places, positive_part
from lqinfer.control.variation import N_CROSSED, Variation, signed_factors
from lqinfer.data.clock import run_lengths, run_starts
from lqinfer.data.rows import Names, Transitions
from lqinfer.exceptions import NotIdentifiedError
from lqinfer.models.gram import ROUNDING, ridged
from lqinfer.models.random_coefficients.frame import Frame, centered, require_regular
from lqinfer.models.random_coefficients.likelihood import MixedLikelihood
from lqinfer.support.storable import storable
from lqinfer.support.types import Array, Index

# With this many episodes for each coefficient, all are let vary, whatever the evidence.
_AMPLE = 10
# In standard errors, the variance of a factor that gets a shape of its own.
_CLEAR = 4.0
# The prior standard deviations of such a factor's third and fourth cumulants.
_SHAPE_PRIOR = np.array([1.5, 3.0])
_MOST_STEPS = 30
# In squared standard errors for each parameter. One more Newton step follows.
_SETTLED = 0.002
_SHORT = (
    "the episodes are too short, or too alike, to tell a plant's own coefficients from its noise. "
    'Log longer ones in which the action moves, or use per="step"'
)


@storable("random_coefficients.episode_sums")
@dataclass(frozen=True)
class EpisodeSums:
    """The products of each episode's `centered` rows, with its number and any group."""

    grams: Array
    episode: Array
    group: Array | None = None

    @classmethod
    def of(cls, transitions: Transitions, origin: Array) -> EpisodeSums:
        rows, starts = centered(transitions, origin), run_starts(transitions.episode)
        grams = np.stack([np.add.reduceat(rows * own[:, None], starts) for own in rows.T], axis=1)
        first = transitions[starts]
        return cls(grams, first.episode, first.group)

    def __len__(self) -> int:
        return len(self.grams)

    def __getitem__(self, which: Index) -> EpisodeSums:
        group = None if self.group is None else self.group[which]
        return EpisodeSums(self.grams[which], self.episode[which], group)

    def __add__(self, later: EpisodeSums) -> EpisodeSums:
        episode = np.append(self.episode, later.episode)
        starts = run_starts(episode)
        group = None if self.group is None else np.append(self.group, later.group)[starts]  # type: ignore[arg-type]
        grams = np.add.reduceat(np.concatenate([self.grams, later.grams]), starts)
        return EpisodeSums(grams, episode[starts], group)

    @property
    def keys(self) -> Array:
        first = Transitions(self.grams, self.episode, 0 * self.episode, self.group)
        return unit_keys(first, WHOLE_EPISODE)


@storable("random_coefficients.episodes")
@dataclass(frozen=True)
class EpisodeFit:
    """The fit to the first episodes, from which all of them take one Newton step.

    That step may leave the covariance indefinite, so that its error is normal even where the truth
    is zero. The frame's errors are in units of the noise. The covariance is `root` times its
    transpose; the first `n_clear` factors stand out from chance. `metric` whitens that chance.
    """

    frame: Frame
    mean: Array
    root: Array
    metric: Array
    n_clear: int = 0

    @classmethod
    def to(cls, head: EpisodeSums, origin: Array, names: Names) -> EpisodeFit:
        frame = Frame.of(head.grams.sum(axis=0), origin, names)
        r, few, every = frame.n_errors, 1 + len(names.actions), frame.n_varying
        if len(head) < _AMPLE * r * every:
            fit = cls._settled(head, frame, few)
            # A varies too on slight evidence, since to leave that out would bias the gains.
            scores = fit._likelihood(head).overdispersion(slice(few, every))
            parts = (
                scores.reshape(len(head), -1),
                scores.sum(axis=1),
                scores.sum(axis=(1, 2))[:, None],
            )
            limits = zip(parts, (2.5, 2.0, 1.3), strict=True)
            if not any((s.sum(axis=0) > z * np.linalg.norm(s, axis=0)).any() for s, z in limits):
                return fit
        return cls._settled(head, frame, every)

    @classmethod
    def _settled(cls, head: EpisodeSums, frame: Frame, m: int) -> EpisodeFit:
        """By Fisher scoring, with the covariance cut back to a semidefinite one at each step."""
        r, k = frame.n_errors, frame.n_errors * m
        if len(head) < (fewest := max(10, 2 * k)):
            advice = (
                "If the log holds several, name the column that tells them apart with episode="
                if len(head) == 1
                else "Log more, or fit LeastSquares() to each"
            )
            raise NotIdentifiedError(
                f"too few episodes: the variation of {k} coefficients needs at least {fewest}, "
                f"and the logs have {len(head)}. {advice}"
            )
        start = np.sqrt(0.2 / m) * np.eye(k)
        fit, before = cls(frame, np.zeros((r, frame.n_regressors)), start, np.eye(k)), np.inf
        for step in range(_MOST_STEPS):
            likelihood = fit._likelihood(head)
            scores = likelihood.scores(fit._shaped)
            information = likelihood.expected(fit._shaped)
            if not step:
                require_regular(information, _SHORT)
            total = scores.sum(axis=0)
            change = _solved(information, total)
            fit = fit._stepped(
                change, np.linalg.cholesky(ridged(likelihood.weight.mean(axis=0), ROUNDING))
            )
            size = total @ change
            if abs(before - size) < _SETTLED * len(total) + 0.02 * size:
                break
            before = size
        shares = fit._likelihood(head).along(fit.root)[1]
        clear = np.sqrt((shares**2).sum(axis=0) / 2) > _CLEAR
        return replace(fit, n_clear=int(np.append(clear, False).argmin()))

    @property
    def n_fitted(self) -> int:
        """The most parameters in one equation."""
        return self.frame.n_regressors

    def terms(self, episodes: EpisodeSums) -> tuple[Array, Array]:
        """Each episode's scores, and the expected and the observed information of all."""
        likelihood = self._likelihood(episodes)
        expected = likelihood.expected(self._shaped)
        observed = likelihood.observed(expected)
        return likelihood.scores(self._shaped), np.stack([expected, observed])

    def pulls(self, transitions: Transitions) -> Array:
        """What each episode's own plant leaves: times any regressor, it gives its score."""
        z, y = self.frame.white(transitions)
        own = self._likelihood(EpisodeSums.of(transitions, self.frame.origin)).effects
        own = own.repeat(run_lengths(transitions.episode), axis=0)
        return y - z @ self.mean.T - np.einsum("tij,tj->ti", own, z[:, : own.shape[-1]])

    def leverages(self, transitions: Transitions, directions: Array) -> Array:
        """The variance that doubt about its episode's plant gives each row, along some errors."""
        (r, m), z = self._table, self.frame.white(transitions)[0]
        inner = self._likelihood(EpisodeSums.of(transitions, self.frame.origin)).inner
        roots, starts = np.linalg.cholesky(inner), run_starts(transitions.episode)
        loads = z[:, :m] @ np.tensordot(directions.T, self.root.reshape(r, m, -1), 1)
        parts = zip(np.split(loads, starts[1:], axis=1), roots, strict=True)
        return np.asarray((np.hstack([own @ root for own, root in parts]) ** 2).sum(axis=-1).T)

    def moved(self, scores: Array, information: Array) -> tuple[Array, Array, Variation]:
        """The mean, the noise and the variation, in the frame, for each row of summed scores."""
        count, size = self._shaped.shape[1], len(scores)
        # A weak prior keeps a shape that the logs hardly show near the normal one.
        prior = np.zeros(scores.shape[1])
        prior[len(prior) - 2 * count :] = np.repeat(_SHAPE_PRIOR**-2, count)
        expected, observed = information + np.diag(prior)
        change = _newton(scores - scores[0], observed, expected)
        # The observed slope would take the covariance too far from a start that was cut at zero.
        rest = slice(self.mean.size, None)
        observed[rest, rest] = expected[rest, rest]
        change += _newton(scores[:1], observed, expected)
        mean, cov, noise, cumulants = self._split(change)
        cov, clear = self.metric.T @ cov @ self.metric, []
        axes = self.metric.T @ self.root[:, : self.n_clear]
        # Along fixed axes, so that a factor means the same in every replica.
        for axis in (axes / (axes**2).sum(axis=0)).T:
            variance = np.maximum(cov @ axis @ axis, 0.1)
            factor = cov @ axis / np.sqrt(variance)[:, None]
            cov = cov - factor[:, :, None] * factor[:, None]
            clear.append((factor, variance))
        factors, signs = signed_factors(cov)
        factors = factors[:, : len(self.metric) - self.n_clear]
        factors = np.concatenate([*(factor[:, None] for factor, _ in clear), factors], axis=1)
        signs = np.hstack([np.ones((size, self.n_clear)), signs])[:, : factors.shape[1]]
        skewness, kurtosis = 0 * signs, 0 * signs + 3
        for j, (_, variance) in enumerate(clear[:count]):
            skewness[:, j] = (cumulants[:, j] / variance**1.5).clip(-3, 3)
            fourth = 3 + cumulants[:, count + j] / variance**2
            kurtosis[:, j] = fourth.clip(skewness[:, j] ** 2 + 1, 15)
        factors = (factors @ np.linalg.inv(self.metric)).reshape(size, -1, *self._table)
        return mean, positive_part(noise), Variation("episode", factors, signs, skewness, kurtosis)

    @property
    def _table(self) -> tuple[int, int]:
        return len(self.mean), len(self.root) // len(self.mean)

    @property
    def _shaped(self) -> Array:
        return self.root[:, : min(self.n_clear, N_CROSSED)]

    def _likelihood(self, episodes: EpisodeSums) -> MixedLikelihood:
        q, whitening = self.frame.n_regressors, self.frame.whitening.copy()
        whitening[:, q:] -= whitening[:, :q] @ self.mean.T
        return MixedLikelihood(
            whitening.T @ episodes.grams @ whitening, q, self._table[1], self.root
        )

    def _split(self, change: Array) -> tuple[Array, Array, Array, Array]:
        (r, _), k = self._table, len(self.root)
        ends = np.cumsum([self.mean.size, k * (k + 1) // 2, r * (r + 1) // 2])
        mean, cov, noise, cumulants = np.split(change, ends, axis=-1)
        mean = self.mean + mean.reshape(*change.shape[:-1], r, -1)
        cov = self.root @ self.root.T + cov[..., packed_places(k)]
        return mean, cov, np.eye(r) + noise[..., packed_places(r)], cumulants

    def _stepped(self, change: Array, metric: Array) -> EpisodeFit:
        mean, cov, noise, _ = self._split(change)
        values, vectors = np.linalg.eigh(metric.T @ cov @ metric)
        kept = np.flatnonzero(values >= min(values[-1], 0))[::-1]
        root = np.linalg.solve(metric.T, vectors[:, kept] * np.sqrt(values[kept].clip(1e-12)))
        # The errors take the new noise as their unit, which may not collapse in one step.
        sizes, axes = np.linalg.eigh(noise)
        sizes = np.sqrt(sizes.clip(0.02))
        forth, back = axes / sizes @ axes.T, axes * sizes @ axes.T
        frame, q, wide = self.frame, self.frame.n_regressors, np.eye(self._table[1])
        whitening = np.hstack([frame.whitening[:, :q], frame.whitening[:, q:] @ forth])
        frame = replace(frame, whitening=whitening, loading=frame.loading @ back)
        return EpisodeFit(
            frame, forth @ mean, np.kron(forth, wide) @ root, np.kron(back, wide) @ metric
        )


def _newton(scores: Array, slope: Array, expected: Array) -> Array:
    """With many parameters the observed slope is noisy, so it is held near the expected one."""
    slopes, directions = linalg.eigh(slope, ridged(expected, ROUNDING))
    return np.asarray((scores @ directions / slopes.clip(0.5, 2)) @ directions.T)


def _solved(information: Array, scores: Array) -> Array:
    try:
        return np.asarray(
            linalg.cho_solve(linalg.cho_factor(ridged(information, ROUNDING)), scores)
        )
    except (linalg.LinAlgError, ValueError):
        raise NotIdentifiedError(f"the logs cannot identify the variation: {_SHORT}") from None
