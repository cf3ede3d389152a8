"""The coefficients of the two integrators, shared by the C and the NumPy versions.

Both are from Hairer and Wanner, Solving Ordinary Differential Equations I and II.
"""

import numpy as np

from fesplit.runtime.parallel import Array


def _lower(*rows: list[float]) -> Array:
    matrix = np.zeros((len(rows) + 1, len(rows) + 1))
    for k, row in enumerate(rows, start=1):
        matrix[k, :k] = row
    return matrix


# Dormand and Prince's pair of orders 5 and 4. The last stage is the new value.
EXPLICIT_A = _lower(
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
EXPLICIT_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
EXPLICIT_ERROR = np.array(
    [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
)

# RODAS, L-stable and of order 4: (I/(γh) − J) kᵢ = f(y + Σ aᵢⱼkⱼ) + Σ cᵢⱼkⱼ/h + dᵢ h ∂f/∂t.
# The last k is the error estimate, and adding it to the last stage gives the new value.
ROSENBROCK_GAMMA = 0.25
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
ROSENBROCK_A = _lower(
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1],
)
ROSENBROCK_C = _lower(
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
)
ROSENBROCK_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
ROSENBROCK_D = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])

# Rosenbrock takes over where the time left, times the Jacobian's spectral radius, exceeds STIFF.
STIFF = 10.0
# The coefficients that a polynomial q may have.
MAX_TERMS = 5
# No step is asked to be more exact than its rounding errors: those of the terms in f, and those
# of the time at which f jumps.
ROUNDING = 1e-14
TIMING = 1e-12
