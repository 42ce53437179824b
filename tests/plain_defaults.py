"""The defaults' method, written plainly from docs/method.md. There are no sampling weights."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.special import expit


def scaled(x, like=None):
    """The columns (m, k), in the units of ``like``."""
    like = x if like is None else like
    units = [np.ptp(c) if len(set(c)) == 2 else 2 * c.std() for c in like.T]
    return (x - like.mean(axis=0)) / np.array(units)


class Regression(NamedTuple):
    """One period's, on the rows of ``who``. The response of those ``later`` is the next fit."""

    who: np.ndarray
    later: np.ndarray
    z: np.ndarray
    x: np.ndarray
    under: np.ndarray
    link: np.ndarray
    link_under: np.ndarray
    information: np.ndarray


def links(logistic):
    if logistic:
        return expit, lambda eta: expit(eta) * expit(-eta)
    return (lambda eta: eta), np.ones_like


def fitted(x, z, offset, prior, logistic):
    (mean, slope), coef = links(logistic), np.zeros(x.shape[1])
    for _ in range(50):
        eta = offset + x @ coef
        information = x.T * slope(eta) @ x + np.diag(prior + 1e-6)
        coef = coef + np.linalg.solve(information, x.T @ (z - mean(eta)) - (prior + 1e-6) * coef)
    return coef, information


def closed(y, a, stack, terms, relevant, others, size, logistic):
    """Step 2 for one period: a ``Regression`` for each arm. ``stack`` is (observed, 0, 1)."""
    m, prognosis = len(y), stack[1:].mean(axis=0)
    p = expit(stack[0])
    phi = np.sum((y - p) ** 2) / np.sum(p * (1 - p)) if logistic else 1

    def columns(size, version):
        own = scaled(np.c_[[a, 0 * a, 0 * a + 1][version]], np.c_[a])
        parts = [np.ones((m, 1)), own, np.c_[stack[version] - prognosis] / stack[0].std()]
        parts += [scaled(terms), scaled(relevant)] + [scaled(others)] * (size != "lean")
        parts += [own * scaled(np.c_[prognosis])] * (size in ("varied", "rich"))
        return np.hstack(parts + [own * scaled(relevant)] * (size == "rich"))

    def prior(count):
        return phi * (0.16 * logistic + (5 * count / m) ** 2) * (np.arange(count) > 1)

    centre = stack[0].mean()
    x = np.c_[columns("whole", 0), stack[0] - centre]
    b = 1 + fitted(x, y, stack[0], np.append(prior(x.shape[1])[:-1], 0), logistic)[0][-1]
    offsets, x = centre + np.clip(b, 0, 1) * (stack - centre), columns(size, 0)
    coef, information = fitted(x, y, offsets[0], prior(x.shape[1]), logistic)
    rows = np.arange(m), np.zeros(m, dtype=bool), y, x
    unders = [(columns(size, k), offsets[k]) for k in (1, 2)]
    return [
        Regression(*rows, u, offsets[0] + x @ coef, o + u @ coef, information) for u, o in unders
    ]


def bound(n, share):
    return min(5 / np.sqrt(n) / np.log(n), 0.1) * min(2 * share, 1)


def mean_under(chain, weights, h, logistic):
    """Steps 3 and 4: the estimate, its influence curve, and its excess of variance."""
    (mean, slope), n, targeted, after = links(logistic), len(h), [], None
    for each, r in zip(chain[::-1], weights[::-1], strict=True):
        z = each.z.copy()
        if after is not None:
            z[each.later] = after
        epsilon = optimize.brentq(lambda e, z=z, r=r, k=each: r @ (z - mean(k.link + e)), -50, 50)
        after = mean(each.link_under + epsilon)
        targeted.insert(0, (z, epsilon))
    psi = np.mean(h * after)
    curve, excess, D, E = h * (after - psi), 0, h, 0 * h
    for each, r, (z, epsilon) in zip(chain, weights, targeted, strict=True):
        v, v_star, v_under = (
            slope(each.link),
            slope(each.link + epsilon),
            slope(each.link_under + epsilon),
        )
        U, inverse = r * (D @ v_under) / (r @ v_star), np.linalg.inv(each.information)
        V = (
            each.x
            @ inverse
            @ ((D * v_under + E * slope(each.link_under)) @ each.under - U * v_star @ each.x)
        )
        leverage = np.minimum(v * np.sum(each.x @ inverse * each.x, axis=1), 0.75)
        share, residual = np.minimum(r * v_star / (r @ v_star), 0.75), each.z - mean(each.link)
        C = (
            (U * (z - mean(each.link + epsilon)) + V * residual)
            / np.sqrt(1 - leverage)
            / (1 - share)
        )
        curve[each.who] += C
        noise = np.sum((residual**2 / (1 - leverage))[r > 0]) / v[r > 0].sum()
        excess += np.sum(((U + V) ** 2 * noise * v_star - C**2)[r > 0]) / n**2
        D, E = U[each.later], V[each.later]
    return psi, curve, max(excess, 0)


def effect(candidates):
    """Step 5, from each candidate's two ``mean_under``: the estimate and its 95% interval."""
    thetas = [one[0] - zero[0] for zero, one in candidates]
    curves = [one[1] - zero[1] for zero, one in candidates]
    excesses = [one[2] + zero[2] for zero, one in candidates]
    variances = [stats.sem(curve) ** 2 + more for curve, more in zip(curves, excesses, strict=True)]

    def error(k):
        gaps = (
            (thetas[k] - thetas[j]) ** 2
            - 2 * (stats.sem(curves[k] - curves[j]) ** 2 + abs(excesses[k] - excesses[j]))
            for j in range(k, len(thetas))
        )
        return variances[k] + max(gaps)

    reach = np.sqrt(variances[-1]) / 2
    delta = np.clip(thetas[min(range(len(thetas)), key=error)] - thetas[-1], -reach, reach)
    x = curves[-1] - curves[-1].mean()
    df = max(np.floor(3 * np.sum(x**2) ** 2 / np.sum(x**4)), 5)
    estimate = thetas[-1] + delta
    return estimate, stats.t.interval(0.95, df, estimate, np.sqrt(variances[-1] + delta**2))
