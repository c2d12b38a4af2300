"""A fit lets go of a long batch."""

import gc
import tracemalloc

import pytest

import lqinfer as lq
from tests.helpers import estimator, unit_cost


@pytest.mark.parametrize(
    "model",
    [lq.AutoModel(), lq.LeastSquares(), lq.HiddenState(1), lq.RandomCoefficients("step")],
    ids=repr,
)
def test_what_a_fit_holds_does_not_grow_with_its_batch(model):
    cost = unit_cost(1, 1)
    plant = lq.LQSimulator(lq.LinearDynamics(0.9, 0.5), cost, noise_cov=0.04)

    def held_after(rows):
        tracemalloc.start()
        try:
            est = estimator(cost, model, n_replicas=50).fit(plant.sample(1, rows, random_state=0))
            gc.collect()
            assert est.gain_.size
            return tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()

    # The first fit also loads the kernels.
    held_after(30_000)
    assert held_after(150_000) < 1.2 * held_after(30_000)
