"""The parameters of the BDF stepper, each with its source or reason.

"CVODE" marks a value or rule of that solver (Hindmarsh et al., ACM TOMS 31, 2005).
`benchmarks/ablation.py` switches each rule off in turn, and a test holds each to a model that
misses it. Errors are in units of the step's tolerance.
"""

HIGHEST_ORDER = 5
"""BDF6 is stable in too narrow a wedge; CVODE."""

# The step and the order

TARGET_ERROR = 0.45
"""The error that the next step aims at, so that few steps are rejected."""

LARGEST_RATIO = {1: 6.0, 2: 2.4, 3: 1.6, 4: 1.4, 5: 1.3}
LARGEST_REPEATED_RATIO = {1: 6.0, 2: 2.2, 3: 1.55, 4: 1.26, 5: 1.12}
"""By order, the growth of one step, and of a fourth in a row. BDF2 to BDF5 lose their zero
stability at the constant ratios 2.41, 1.62, 1.28 and 1.13."""

ORDER_BIAS = 1.05
"""Another order has to promise a step that is so much longer."""

LEAST_RATIO = 1e-3
"""The deepest cut after a failed error test, since a huge estimate says little."""

RATIO_AFTER_DIVERGENCE = 0.3
"""The cut after a failure of Newton's method; CVODE has 0.25."""

MOST_DIVERGENCES = 40
"""So many failures in a row cut the step by 1e-21, past any time scale that could be the cause."""

DEFECT_OF_A_CONSISTENT_STATE = 1e-8
"""The fraction of a field that a first step may change at once; projections leave a tenth of
that."""

STEPS_BETWEEN_DOUBLINGS = {1: 1, 2: 1, 3: 2, 4: 3, 5: 4}
"""By order, for fixed steps that start short: it keeps the mean ratio near the stable one."""

# Stability limit detection

DECLINE_OF_A_STABLE_ORDER = 0.6
"""Under convection, an order above 2 whose error exceeds this fraction of the next lower one's
lives on its own instability. DASSL too lowers the order when the differences stop falling."""

DECLINE_WITHOUT_WAVES = 0.7
"""Beyond this fraction, the stepper looks for undamped waves in K."""

STABLE_WAVE_STEP = 0.45
"""τω for orders 3 to 5. BDF5 amplifies a wave from 0.71 on, and the diagonal of a consistent mass
matrix underestimates ω by about √2."""

WAVE_TIGHTENING = 0.25
"""Where waves force order 2, errors add up over more steps: tighten by tolerance^this."""

# The split and the coupled form

STABLE_SPLIT_STEP = 1.2
"""τρ. From order 3 on, the split form is unstable in stiff layers beyond it."""

MILD_LINEAR_STEP = 2.0
"""τλ, for the fastest rate λ of the linear terms. Up to it, order 3 of the split form is stable on
u′ = −ρu − λu for any ρ; it fails from about 2.5 on."""

LONGEST_SPLIT_STEP = 10.0
"""The τρ that even then is not passed, since the error test sees the reaction only through z."""

RESUMING_SPLIT_STEP = 0.5
"""The fraction of its limit below which the split form resumes, so that the forms do not
alternate."""

SPECIES_OF_EQUAL_COST = 2.5
"""BDF handles n² slopes at a node where the split form handles n values. Its step costs about n
over this number times as much: 3 times with 8 species, and 7 times with 19."""

STEPS_BEFORE_CHANGE = 4
"""At its limit, the split form's noise hides how far BDF would get. So BDF is tried after so many
steps there, and half as often after each miss."""

# Newton's method; `nonlinear/parameters.py` has its own

PREDICTOR_SURPLUS = 1
"""With a term N, the first guess is extrapolated so many orders higher than the formula."""

# The linear solves, as fractions of their correction

LINEAR_TOLERANCE = 3e-3
"""An accepted correction is about order + 1 tolerances, and the next extrapolation amplifies its
error by up to 2^(order + 1). This keeps the product below 1 at order 5."""

LINEAR_TOLERANCE_OF_FIXED_STEPS = 1e-4
"""No error test watches these."""

# Storage

ERROR_AT_A_FRONT = 200
"""A front that is sharper than a cell jerks from point to point, which is the mesh's error. Its
field may err by the size of a jerk, times this number and the root of the tolerance: at the default
by two, which is what a jerk does to a second difference, and less as the tolerance is tightened."""
