"""Coordinates as files of limited precision give them back."""

import numpy as np


def printed(layout):
    return np.vectorize(lambda value: float(layout % value))


ROUNDINGS = {
    "Float32": lambda points: points.astype(np.float32).astype(float),
    "six digits": printed("%g"),
    "six decimals": printed("%f"),
}
