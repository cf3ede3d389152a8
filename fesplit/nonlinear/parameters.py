"""The parameters of Newton's method; see `bdf/parameters.py`. Errors are in units of the norm."""

NEWTON_TOLERANCE = 0.3
"""The error that the iteration may leave; IDA has 0.33."""

FRACTION_OF_CORRECTION = 1e-2
FRACTION_OF_FIELD = 1e-4
"""A step may instead leave this fraction of its correction, which is the scale of a fixed step's
own error. But far up an exponential Newton's steps are small too, so never more than this fraction
of a field."""

SLOW_CONTRACTION = 0.6
ITERATIONS_OF_A_JACOBIAN = 6
"""An iteration that contracts less, or takes longer, gets a new Jacobian."""

CONTRACTION_AGEING = 1.2
"""The last measured contraction judges a first iterate, as in CVODE. It is taken to have grown by
this factor in each step, so that it is measured again."""

LINEAR_TOLERANCE_IN_NEWTON = 2e-2
"""The relative error of a linear solve that the next iteration mends; CVODE has 0.05."""

ITERATIONS_AT_KINKS = 25
"""So many further iterations may pass kinks of a storage or a root, often only one at a time."""

ITERATIONS_BY_NODE = 6
"""A node passes a step of its storage in two iterations. After three such passages, the nodes are
likely to cycle, and a line search takes over."""
