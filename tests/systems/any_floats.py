"""Inputs for a controller, of which some are as bad as a float can be."""

import numpy as np

EXTREMES = [np.nan, np.inf, -np.inf, 1.7976931348623157e308, -3.4e38, 9.9e37, 9e29, 5e-324, -127, 0]


def spoiled(generator, values, share):
    """With this share replaced: by extremes, by any bit pattern, or by any size up to 1e32."""
    shape = np.shape(values)
    patterns = generator.integers(0, 2**64, shape, dtype=np.uint64).view(float)
    sizes = generator.normal(size=shape) * 10 ** generator.uniform(
        0, generator.choice([7, 32]), shape
    )
    kinds = [generator.choice(EXTREMES, shape), patterns, sizes]
    bad = np.choose(generator.integers(0, 3, shape), kinds)
    return np.where(generator.random(shape) < share, bad, values)


def calls(seed, steps, target, n_actions, levels):
    """Rows of (measured, disturbances, reference, applied), in spells from clean to all bad."""
    generator = np.random.default_rng(seed)

    def near(values, share, *rows):
        return spoiled(generator, values + generator.normal(0, 0.1, (*rows, len(values))), share)

    for share in np.repeat(generator.choice([0, 0.05, 0.5, 1], steps // 20), 20):
        rows, given = generator.integers(1, 5, 2), generator.random(3) < 0.6
        yield (
            near(target, share),
            near(levels, share, rows[0]) if given[0] and len(levels) else None,
            near(target, share, rows[1]) if given[1] else None,
            near(np.ones(n_actions), share) if given[2] else None,
        )
