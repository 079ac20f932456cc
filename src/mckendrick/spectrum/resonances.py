"""The frequencies at which a rate is periodic in age: the peaks of its discrete Fourier transform."""

from __future__ import annotations

import numpy as np

from ..arrays import Array

SAMPLES = 1024  # along the clock; they resolve half as many periods
PLACES = (np.arange(SAMPLES) + 0.5) / SAMPLES
PADDING = 4  # the transform is this much longer than the samples, so that a peak is not missed between its frequencies
LEAST_HEIGHT = 0.25  # of a peak, over the height at frequency 0; the side lobes of a constant stay below this
LEAST_RISE = 1.0001  # of a peak over its neighbour, so that rounding in a flat spectrum makes none
MOST_PEAKS = 16  # each costs an evaluation on every line


def peak_frequencies(samples: Array) -> Array:
    """The angular frequencies of the highest peaks, other than that at 0, of a function sampled at `PLACES`."""
    with np.errstate(all="ignore"):
        height = np.abs(np.fft.rfft(np.nan_to_num(samples), PADDING * len(samples)))
    below, inner, above = height[:-2], height[1:-1], height[2:]
    peaks = np.flatnonzero((inner > LEAST_RISE * below) & (inner >= above) & (inner > LEAST_HEIGHT * height[0]))
    return (peaks[np.argsort(-inner[peaks])[:MOST_PEAKS]] + 1) * (2 * np.pi / PADDING)
