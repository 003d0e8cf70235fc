"""The options of Bonmin, Ipopt and AMPL's own drivers, in terms of ours."""

from collections.abc import Callable, Mapping
from typing import Any

from bbbx.base._text import printable

#: What other solvers call our options.
ALIASES = {
    "bonmin.time_limit": "time_limit",
    "bonmin.node_limit": "node_limit",
    "bonmin.allowable_fraction_gap": "rel_gap",
    "bonmin.allowable_gap": "abs_gap",
    "timelim": "time_limit",
    "timelimit": "time_limit",
    "lim:time": "time_limit",
    "nodelim": "node_limit",
    "nodelimit": "node_limit",
    "lim:nodes": "node_limit",
    "mipgap": "rel_gap",
    "mip:gap": "rel_gap",
    "mipgapabs": "abs_gap",
    "mip:gapabs": "abs_gap",
}


def _is_verbose(level: Any) -> bool | None:
    try:
        return float(level) > 0
    except (TypeError, ValueError):
        return None


def _criterion(rule: Any) -> str | None:
    return {"most-fractional": "nearest-half", "reliability-branching": "reliability"}.get(
        str(rule).lower()
    )


#: Options that mean nearly the same as ours, and so give way to ours. Each has the function that
#: gives our value, or None if there is none. Under Bonmin, Ipopt's limits are those of one node.
NEAR_ALIASES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "max_wall_time": ("time_limit", lambda seconds: seconds),
    "max_cpu_time": ("time_limit", lambda seconds: seconds),
    "bonmin.variable_selection": ("criterion", _criterion),
    "bonmin.bb_log_level": ("progress", _is_verbose),
    "outlev": ("progress", _is_verbose),
    "print_level": ("progress", _is_verbose),
}

#: Bonmin also takes its options without their prefix. These are the ones that people set.
_BONMIN = """
    algorithm allowable_fraction_gap allowable_gap bb_log_interval bb_log_level cutoff cutoff_decr
    fp_log_level integer_tolerance iteration_limit lp_log_level milp_log_level milp_solver
    milp_strategy nlp_failure_behavior nlp_log_at_root nlp_log_level nlp_solver node_comparison
    num_resolve_at_infeasibles num_resolve_at_node num_resolve_at_root number_before_trust
    number_strong_branch oa_decomposition oa_log_level pump_for_minlp random_generator_seed
    solution_limit sos_constraints tree_search_strategy variable_selection warm_start
"""
_IPOPT = """
    accept_after_max_steps accept_every_trial_step barrier_tol_factor check_derivatives_for_naninf
    compl_inf_tol corrector_type diverging_iterates_tol dual_inf_tol
    evaluate_orig_obj_at_resto_trial fast_step_computation findiff_perturbation fixed_mu_oracle
    fixed_variable_treatment grad_f_constant gradient_approximation halt_on_ampl_error
    honor_original_bounds hsllib inf_pr_output jac_c_constant jac_d_constant kappa_d kappa_sigma
    kappa_soc line_search_method linear_scaling_on_demand linear_solver linear_system_scaling
    max_filter_resets max_hessian_perturbation max_iter max_refinement_steps max_resto_iter max_soc
    max_soft_resto_iters maxit mehrotra_algorithm min_hessian_perturbation min_refinement_steps
    nlp_lower_bound_inf nlp_upper_bound_inf obj_max_inc obj_scaling_factor option_file_name
    output_file point_perturbation_radius replace_bounds required_infeasibility_reduction s_max sb
    skip_finalize_solution_call soc_method start_with_resto tau_min timing_statistics tol
"""
#: How the names start in the families of options. Pyomo marks those for Ipopt's file with OF_.
_FAMILIES = """
    acceptable_ adaptive_mu_ alpha_ bonmin. bound_ constr_ couenne. dependency_ derivative_test
    expect_infeasible_problem file_ filter_ hessian_ heuristic_ ipopt. jacobian_ least_square_
    limited_memory_ ma27_ ma28_ ma57_ ma77_ ma86_ ma97_ mu_ mumps_ neg_curv_ nlp_scaling_ of_
    pardiso perturb_ print_ quality_function_ recalc_y residual_ resto sigma_ slack_ soft_resto_
    spral_ theta_ tiny_step_ warm_start_ watchdog_ wsmp_
"""
_NAMES, _STARTS = frozenset((_BONMIN + _IPOPT).split()), tuple(_FAMILIES.split())


def translate_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Our options, and a warning for each of another solver's that has no meaning here.

    A name that no other solver is known to have is passed on as it is, so that the caller can
    refuse a misspelt one. Of two names for one option, the later counts.
    """
    ours: dict[str, Any] = {}
    near: dict[str, Any] = {}
    ignored = []
    for given, value in options.items():
        name = _full_name(str(given).lower())
        if name in ALIASES:
            ours[ALIASES[name]] = value
        elif name in NEAR_ALIASES and (meant := NEAR_ALIASES[name][1](value)) is not None:
            near.setdefault(NEAR_ALIASES[name][0], meant)
        elif name in NEAR_ALIASES or name in _NAMES or name.startswith(_STARTS):
            ignored.append(given)
        elif name != "wantsol":  # asks for the .sol file, which is always written
            ours[given] = value
    warning = "the option {} belongs to another solver. It has no meaning here, and is ignored."
    return near | ours, [warning.format(printable(str(name))) for name in ignored]


def _full_name(name: str) -> str:
    if name in _BONMIN.split():
        return f"bonmin.{name}"
    bare = name.removeprefix("ipopt.").removeprefix("of_")
    return bare if bare in NEAR_ALIASES else name.replace("couenne.", "bonmin.", 1)
