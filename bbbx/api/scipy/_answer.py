"""A result as SciPy's `OptimizeResult`."""

from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from bbbx.api.scipy._vector import VariableVector
from bbbx.base._arrays import Floats
from bbbx.base._errors import NoDerivative
from bbbx.model._model import Model
from bbbx.problem._instance import instantiate
from bbbx.problem._problem import Problem
from bbbx.result._result import Result
from bbbx.result._values import Status, StoppedBy

_MOST_FOR_HESSIAN = 500  # variables: the inverse is dense
_FLAT = 1e-14  # a curvature below this share of the largest is rounding error


def optimize_result(result: Result, success: bool) -> OptimizeResult:
    """The statuses are those of `milp`."""
    if success:
        status = 0
    elif result.stopped_by is not StoppedBy.FINISHED:
        status = 1
    else:
        status = {Status.INFEASIBLE: 2, Status.UNBOUNDED: 3}.get(result.status, 4)
    return OptimizeResult(
        x=result.x,
        fun=result.fun,
        success=success,
        status=status,
        message=result.message,
        nit=result.stats.nodes,
        nfev=result.stats.iterations,
        njev=result.stats.iterations,
        mip_node_count=result.stats.nodes,
        mip_dual_bound=result.bound,
        mip_gap=result.gap,
        bbbx_result=result,
    )


def derivative_fields(
    problem: Problem, vector: VariableVector, result: Result, method: str | None
) -> dict[str, Any]:
    """What SciPy's methods say of their last point. A search that was stopped gets no more work."""
    fields: dict[str, Any] = dict.fromkeys(("jac", "hess_inv", "maxcv", "constr_violation"))
    if result.x is None or result.stopped_by is not StoppedBy.FINISHED:
        return fields
    instance = instantiate(problem, retrace=False)
    model, x = instance.model, instance.flatten(vector.split(result.x))
    fields["maxcv"] = fields["constr_violation"] = instance.check(x)[1]
    try:
        fields["jac"] = model.gradient(x)[: len(result.x)]
        if vector.is_continuous and not model.rows and model.size <= _MOST_FOR_HESSIAN:
            is_bounded = bool(np.isfinite([model.lower, model.upper]).any())
            as_operator = method == "l-bfgs-b" or (method is None and is_bounded)
            fields["hess_inv"] = _inverse_hessian(model, x, as_operator)
    except NoDerivative:  # a black box
        pass
    return fields


def _inverse_hessian(model: Model, x: Floats, as_operator: bool) -> Any:
    """The exact inverse, as BFGS's matrix or L-BFGS-B's operator. None unless it is definite."""
    evaluator = model.evaluator
    if evaluator.hessian_is_dear:
        return None
    triangle = np.zeros((model.size, model.size))
    np.add.at(triangle, tuple(evaluator.hessian_pattern), evaluator.hessian(x, np.ones(1)))
    if not np.isfinite(triangle).all():
        return None
    curvatures, axes = np.linalg.eigh(triangle)
    if curvatures[0] <= _FLAT * abs(curvatures[-1]):
        return None
    if as_operator:  # BFGS's updates along all the axes give the exact inverse
        return LbfgsInvHessProduct(axes.T, (axes * curvatures).T)
    return (axes / curvatures) @ axes.T
