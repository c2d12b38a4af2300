"""The compiled arithmetic. Only `intrinsics` touches Numba's private API."""
