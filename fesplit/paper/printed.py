"""The figures that the paper prints."""

STEPS = [0.02 / 2**k for k in range(6)]
SPRING_STEPS = [0.04 / 2**k for k in range(6)]

# Errors, under (scheme, correction, norm).
TABLE_5_1 = {
    ("lie", "none", "max"): [8.895e-4, 4.362e-4, 2.161e-4, 1.076e-4, 5.368e-5, 2.681e-5],
    ("lie", "state", "max"): [2.028e-3, 9.623e-4, 4.687e-4, 2.313e-4, 1.149e-4, 5.727e-5],
}
TABLE_5_2 = {
    ("strang", "none", "max"): [2.212e-4, 1.035e-4, 5.006e-5, 2.534e-5, 1.275e-5, 6.396e-6],
    ("strang", "none", "l2"): [1.386e-4, 6.824e-5, 3.390e-5, 1.690e-5, 8.439e-6, 4.217e-6],
    ("strang", "state", "max"): [5.657e-5, 1.277e-5, 3.061e-6, 7.496e-7, 1.855e-7, 4.613e-8],
}
TABLE_5_4 = {
    ("strang", "none", "max"): [1.820e-2, 8.281e-3, 5.616e-3, 2.786e-3, 1.414e-3, 7.123e-4],
    ("strang", "none", "l2"): [4.680e-3, 1.757e-3, 1.293e-3, 6.566e-4, 3.338e-4, 1.684e-4],
    ("strang", "state", "max"): [1.339e-2, 6.101e-3, 1.641e-3, 2.851e-4, 7.697e-5, 1.946e-5],
}

# The local and the global order, under (scheme, correction).
TABLE_5_3 = {
    ("lie", "none"): (2, 1),
    ("lie", "state"): (2, 1),
    ("lie-reversed", "none"): (1, 1),
    ("lie-reversed", "state"): (2, 1),
    ("strang", "none"): (2, 1),
    ("strang", "state"): (3, 2),
    ("strang-reversed", "none"): (1, 1),
    ("strang-reversed", "state"): (2, 2),
}
