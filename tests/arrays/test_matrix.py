from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fesplit.arrays.matrix import Matrix


def test_a_sum_is_ordered_as_its_own_pattern_demands():
    """PETSc's LU needs equal rows to stay together, in their order, or it corrupts memory."""
    chain = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))
    blocks = Matrix.from_rows(MPI.COMM_SELF, sp.csr_array(sp.kron(chain, np.ones((3, 3)))), 27)
    total = Matrix.from_diagonal(MPI.COMM_SELF, np.ones(27)).plus(1.0, blocks)
    nodes = total.mat.getOrdering("nd")[0].array.reshape(-1, 3)
    assert (nodes == nodes[:, :1] + np.arange(3)).all()
