"""Ipopt, through ipyopt, as a local solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from bbbx import Answer, InputError, MissingExtraError, Model, Request
from bbbx.backends import Attempt, Task, adapt, require_positive
from bbbx_ipopt._call import Call, Settings, accepts

_DEFAULTS: Settings = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # an ipopt.opt in the working folder is not meant for these nodes
    "nlp_scaling_method": "none",  # tasks come scaled
    "mu_strategy": "adaptive",
    # Ipopt widens every bound by this share, and its default would show in the objective.
    "bound_relax_factor": 1e-10,
    # The barrier pushes a variable with one bound and no cost 1/kappa_d away from that bound.
    "kappa_d": 1.0,
    "expect_infeasible_problem": "yes",
}
_WARM: Settings = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-3,
    "warm_start_mult_bound_push": 1e-3,
}


@dataclass(frozen=True)
class Ipopt:
    """Ipopt: a sparse interior-point method, with exact Hessians."""

    #: Ipopt's `tol`, on the scaled problem.
    tolerance: float = 1e-9
    #: The most iterations of one call.
    max_iterations: int = 500
    #: Whether a node starts from its parent's multipliers as well as from its point.
    warm_start: bool = True
    #: Any of Ipopt's own options. They override the ones above.
    options: Mapping[str, int | float | str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive("tolerance", self.tolerance)
        require_positive("max_iterations", self.max_iterations, whole=True)
        if self.warm_start not in (True, False):
            raise InputError(f"warm_start must be True or False, not {self.warm_start!r}")
        if not isinstance(self.options, Mapping):
            raise InputError(f"options must be a dict of Ipopt's options, not {self.options!r}")
        try:
            import ipyopt  # noqa: F401
        except ImportError as failure:
            raise MissingExtraError(
                "The backend 'ipopt' needs the 'ipopt' extra. "
                'Install it from a clone of bbbx with: pip install ".[ipopt]"'
            ) from failure
        for name, value in self.options.items():
            if not accepts(name, value):
                raise InputError(
                    f"Ipopt does not accept the option {name}={value!r}. Check its name and range "
                    "in Ipopt's manual, and write a real value as a float: 1.0, not 1."
                )

    def prepare(self, model: Model) -> Callable[[Request], Answer]:
        """Return the function that solves one of the model's nodes."""
        return adapt(model, self._descend)

    def _descend(self, task: Task) -> Attempt:
        warm = self.warm_start and task.multipliers is not None
        limits: Settings = {"tol": float(self.tolerance), "max_iter": int(self.max_iterations)}
        return Call(task).run({**_DEFAULTS, **(_WARM if warm else {}), **limits, **self.options})
