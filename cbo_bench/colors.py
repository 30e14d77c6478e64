"""The colours of plots."""

import matplotlib
import numpy as np

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_SAFE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")


def distinct_colors(count: int) -> list[str]:
    if count <= len(_SAFE):
        return list(_SAFE[:count])
    return [
        matplotlib.colors.to_hex(color) for color in matplotlib.colormaps["turbo"](np.linspace(0, 1, count))
    ]
