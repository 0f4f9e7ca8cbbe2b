"""The projections in NumPy and float64, by bisection. Rows lie along the last axis."""

import numpy as np
from scipy.optimize import isotonic_regression


def length(a):
    return np.linalg.norm(a, axis=-1, keepdims=True)


def total(a):
    return a.sum(axis=-1, keepdims=True)


def bisect(is_below, low, high):
    for _ in range(64):
        middle = (low + high) / 2
        below = is_below(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high


def _smoothed(z, w, a, tau):
    def y(s):
        return (a * s - z + np.sqrt((a * s - z) ** 2 + 4 * tau**2 / z.shape[-1])) / 2

    def ratio(s):
        return s / (s + total(a * y(s)))

    r = length(w)
    s = bisect(lambda s: np.hypot(r * ratio(s), tau) > s, tau, np.hypot(r, tau))
    return z + y(s), w * ratio(s)


def _elliptic(z, w, a, d, tau):
    """Bisects the logarithm of the multiplier."""

    def at(log):
        u = w / (1 + np.exp(log) * d * d)
        s = np.hypot(length(d * u), tau)
        y = (a * s - z + np.sqrt((a * s - z) ** 2 + 4 * tau**2 / z.shape[-1])) / 2
        return (
            np.maximum(z, a * s) if np.all(tau == 0) else z + y,
            u,
            total(a * y) > np.exp(log) * s,
        )

    zero = 0 * z[..., :1]
    return at(bisect(lambda log: at(log)[2], zero - 100, zero + 100))[:2]


def project(
    z,
    w,
    slopes=1.0,
    smoothing=None,
    lower=-np.inf,
    upper=np.inf,
    max_norm=np.inf,
    scales=None,
):
    if scales is not None:
        return _elliptic(z, w, slopes, scales, 0 if smoothing is None else smoothing)
    if smoothing is not None:
        return _smoothed(z, w, slopes, smoothing)
    a, r, floor = slopes, length(w), np.maximum(z, lower)
    t = bisect(lambda t: t + total((a * t > floor) * a * (a * t - z)) < r, 0 * r, r)
    t = np.minimum(np.minimum(t, max_norm), (upper / a + 0 * z).min(axis=-1, keepdims=True))
    return np.minimum(np.maximum(floor, a * t), upper), w * t / r


def project_dual(z, w, **options):
    x, u = project(-z, -w, **options)
    return z + x, w + u


def project_weighted(z, w, weights, slopes=1.0, scales=1.0, **smoothing):
    m, n = np.split(np.sqrt(weights), [z.shape[-1]], axis=-1)
    x, u = project(m * z, n * w, slopes * m, scales=scales / n, **smoothing)
    return x / m, u / n


def project_monotone(z, w):
    def decreasing(row):
        return isotonic_regression(row, increasing=False).x

    r = length(w)
    fit = np.maximum(np.apply_along_axis(decreasing, -1, np.append(z, r, axis=-1)), 0)
    return fit[..., :-1], w * fit[..., -1:] / r


def contains(z, w, rtol, slopes=1.0, scales=1.0):
    return (z >= slopes * length(w * scales) * (1 - rtol)).all(axis=-1)


def contains_dual(z, w, rtol, slopes=1.0, scales=1.0):
    return (z >= 0).all(axis=-1) & (total(slopes * z) >= length(w / scales) * (1 - rtol))[
        ..., 0
    ]
