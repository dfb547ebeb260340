import pytest
import scipy.optimize
import torch

import torchqn
from problems import DEFAULTS, bowl, gradient, rosenbrock


@pytest.mark.parametrize("method", [*DEFAULTS, "l-bfgs", "L-BFGS-B", "CG", torchqn.LSR1])
def test_each_method_by_name_or_class(method):
    start = torch.zeros(2, 2, dtype=torch.float64)
    result = torchqn.minimize(lambda x, shift: bowl(x.flatten() - shift), start, method, args=(2,))
    assert result.success
    torch.testing.assert_close(result.x, start + 3, rtol=0, atol=1e-5)
    assert not start.any()


def test_the_result_has_scipys_fields_and_they_describe_the_final_point():
    calls = []
    result = torchqn.minimize(
        lambda x: calls.append(None) or rosenbrock(x), [-1.2, 1], "BFGS", options={"max_eval": 9}
    )
    peer = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1])
    assert all(hasattr(result, name) for name in peer)
    assert (result.success, result.status, result.nfev) == (False, "max_eval", len(calls))
    assert result.fun == rosenbrock(result.x)
    assert torch.equal(result.jac, gradient(rosenbrock, result.x))
    assert result.jac @ result.hess_inv(result.jac) > 0


@pytest.mark.parametrize("method", ["adam", "StochasticMLBFGS", torch.optim.LBFGS])
def test_an_unknown_method_lists_the_known(method):
    with pytest.raises(ValueError, match="method must be one of BFGS, "):
        torchqn.minimize(rosenbrock, [0, 0], method)
