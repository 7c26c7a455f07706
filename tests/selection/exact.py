"""High-precision bivariate normal probabilities, by a route that the package does not take."""

import mpmath as mp


def _from_minus_one(h, k, r):
    """Plackett's identity, integrated from a correlation of -1, so that every term is positive."""
    start, stop = -mp.pi / 2, mp.asin(r)

    def log_density(angle):
        cosine = mp.cos(angle)
        return -(((h - k * mp.sin(angle)) / cosine) ** 2 + k * k) / 2

    ratio = 0 if h * k == 0 else (h / k if abs(h) < abs(k) else k / h)
    peak = min(max(mp.asin(ratio), start + mp.mpf(10) ** -12), stop)
    height = log_density(peak)
    near = [peak + side * mp.mpf(8) ** -j for j in range(-1, 12) for side in (-1, 1)]
    near += [start + mp.mpf(8) ** -j for j in range(6)]
    breaks = sorted({start, peak, stop, *(x for x in near if start < x < stop)})
    area = mp.quad(lambda x: mp.exp(log_density(x) - height), breaks, method="gauss-legendre")
    low, high = min(h, k), max(h, k)
    return max(mp.ncdf(low) - mp.ncdf(-high), 0) + area * mp.exp(height) / (2 * mp.pi)


def log_cdf(h, k, r):
    with mp.workdps(20):
        h, k, r = mp.mpf(h), mp.mpf(k), mp.mpf(r)
        if min(h, k) > 2:
            return float(mp.log1p(_from_minus_one(-h, -k, r) - mp.ncdf(-h) - mp.ncdf(-k)))
        return float(mp.log(_from_minus_one(h, k, r)))
