"""The paper's method: many small steps on random perturbations, averaged."""
