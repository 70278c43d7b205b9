import signal
import threading

import numpy as np
import pytest
from scipy import sparse

from stackgrid.optim.program import Program
from stackgrid.optim.solver import Solver


def test_ctrl_c_stops_a_milp_that_would_run_for_hours():
    weights = np.random.default_rng(0).integers(0, 100, (6, 60)).astype(float)
    half, ones = weights.sum(axis=1) // 2, np.ones(60)
    solver = Solver(Program(ones, sparse.csr_array(weights), half, half, 0 * ones, ones, ones > 0))
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler):
        pytest.skip("this process ignores Ctrl-C")
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        solver.solve(time_limit=60)
    assert "Interrupt" in str(solver._highs.getModelStatus())
    assert signal.getsignal(signal.SIGINT) is handler
