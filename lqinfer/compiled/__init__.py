"""The compiled arithmetic. Only `intrinsics` and `jit` touch Numba's private API."""
