"""Convex idioms: signomials, norms, fractions, entropies, perspectives and Huber's loss."""

from typing import Protocol

from bbbx.base._tolerances import FEW_ROUNDINGS
from bbbx.convexity._monomials import PRODUCTS, Factor, monomial_of
from bbbx.convexity._quadratics import Product, centred, is_convex
from bbbx.interval._expressions import HELD, LEAF, VARYING, Expressions
from bbbx.interval._sums import Sum, cancel, multiple, ratio
from bbbx.operators._operator import Op
from bbbx.operators._sides import AFFINE, CONCAVE, CONVEX, UNKNOWN, compose, scaled

#: The most nodes that the function inside a perspective may have.
_LARGEST_PERSPECTIVE = 300


class CurvatureRules(Protocol):
    """What an idiom may ask of the rules of composition. `Curvature` documents it."""

    graph: Expressions

    def of(self, node: int) -> int: ...

    def of_term(self, node: int) -> int: ...

    def of_logarithm(self, node: int) -> int: ...

    def affine_pair(self, term: int) -> tuple[Sum, Sum] | None: ...


def of_huber(rules: CurvatureRules, node: int) -> int:
    """Huber's loss as people write it: where(|r| ≤ d, α·r² + k, β·|r| + γ).

    For α > 0 it is convex in r if the pieces meet at d, and the slope does not fall there.
    """
    graph = rules.graph
    _, condition, inside, outside = graph.code[node]
    op, size, limit, _ = graph.code[condition]
    if op not in (Op.LT, Op.LE):
        return UNKNOWN
    if graph.kind[limit]:
        size, limit, inside, outside = limit, size, outside, inside
    (op, r, _, _), d = graph.code[size], graph.low[limit]
    parabola, line, own = graph.sum_of(inside), graph.sum_of(outside), graph.sum_of(size)
    beta = ratio(line, own)
    if op != Op.ABS or graph.kind[limit] or d <= 0.0 or len(parabola.terms) != 1 or beta is None:
        return UNKNOWN
    ((square, alpha),) = parabola.terms.items()
    outer, squared, _, _ = graph.code[square]
    if outer != Op.SQUARE or squared not in (r, size):
        return UNKNOWN
    # At |r| = d the parabola α·r² must meet the line β·|r|, and be no steeper: 2α·d ≤ β.
    jump = alpha * d * d, parabola.constant, -beta * d, beta * own.constant, -line.constant
    meets = cancel(jump, min(abs(alpha * d * d), parabola.finest, line.finest))
    if not (alpha and meets and beta / alpha >= 2.0 * d * (1.0 - 2 * FEW_ROUNDINGS)):
        return UNKNOWN
    return scaled(compose(CONVEX, graph.sign(r), rules.of(r)), alpha)


def of_product(rules: CurvatureRules, node: int) -> int:
    graph = rules.graph
    op, a, b, _ = graph.code[node]
    if op in (Op.MUL, Op.DIV) and graph.kind[b] == HELD:
        return scaled(rules.of(a), graph.sign(b))
    if op == Op.MUL and graph.kind[a] == HELD:
        return scaled(rules.of(b), graph.sign(a))
    monomial = monomial_of(graph, node)
    if monomial is None or any(factor.node == node for factor in monomial.factors):
        return UNKNOWN
    sign, factors = monomial.scale, []
    for factor in monomial.factors:
        if graph.kind[factor.node] == VARYING:
            factors.append(factor)
        elif factor.odd:
            sign *= graph.sign(factor.node)
    return scaled(_signomial(rules, factors) or _of_two(rules, factors), sign)


def logarithm_of(rules: CurvatureRules, factors: list[Factor]) -> int:
    """The curvature of the logarithm of a product."""
    sides = AFFINE
    for node, exponent, _, clipped in factors:
        if not clipped and rules.graph.sign(node) <= 0:
            return UNKNOWN
        sides &= scaled(rules.of_logarithm(node), exponent)
    return sides


def _of_size(rules: CurvatureRules, factor: Factor) -> int:
    """The curvature of a factor's magnitude, where the product is defined."""
    sides = rules.of(factor.node)
    if factor.clipped:
        return sides if sides & CONCAVE else UNKNOWN
    sign = rules.graph.sign(factor.node)
    return scaled(sides, sign) if sign else CONVEX * (sides == AFFINE)


def _signomial(rules: CurvatureRules, factors: list[Factor]) -> int:
    """Π u^p for u ≥ 0 is concave if all p > 0 and Σp ≤ 1.

    It is convex if all p < 0, or if just one is positive and Σp ≥ 1.
    """
    if len(factors) == 1 and factors[0].is_plain:
        return rules.of(factors[0].node)
    sign = 1
    for factor in factors:
        if factor.odd:
            sign *= rules.graph.sign(factor.node) or _is_squared_norm(rules, factor.node)
    rising = [factor for factor in factors if factor.exponent > 0.0]
    falling = [factor for factor in factors if factor.exponent <= 0.0]
    total, sides = sum(factor.exponent for factor in factors), UNKNOWN
    if not sign:
        return UNKNOWN
    # 0.1, 0.2 and 0.7 add up to a little more than 1.
    if not falling and total <= 1.0 + FEW_ROUNDINGS:
        sides = CONCAVE * all(_of_size(rules, factor) & CONCAVE for factor in rising)
    if not sides and len(rising) <= 1 and all(_of_size(rules, f) & CONCAVE for f in falling):
        needed = (1.0 - sum(factor.exponent for factor in falling)) * (1.0 - FEW_ROUNDINGS)
        sides = CONVEX * all(_has_convex_root(rules, f, needed / f.exponent) for f in rising)
    return scaled(sides or logarithm_of(rules, factors) & CONVEX, sign)


def _has_convex_root(rules: CurvatureRules, factor: Factor, order: float) -> bool:
    """Whether the root of this order of a factor's magnitude is convex, as a norm is."""
    if order <= 1.0 and _of_size(rules, factor) & CONVEX:
        return True
    terms, constant, *_ = rules.graph.sum_of(factor.node)
    if constant >= 0.0 and all(c > 0.0 and _is_power(rules, t, order) for t, c in terms.items()):
        return True
    return order <= 2.0 and _is_squared_norm(rules, factor.node)


def _is_squared_norm(rules: CurvatureRules, node: int) -> bool:
    """A quadratic is one if it is convex with the number 1 taken as one more variable."""
    terms, constant, *_ = rules.graph.sum_of(node)
    one = {LEAF: 1.0}
    products = [Product(constant, one, one)]
    for term, coefficient in terms.items():
        if pair := rules.affine_pair(term):
            left, right = (side.terms | {LEAF: side.constant} for side in pair)
            products.append(Product(coefficient, left, right))
        elif rules.of_term(term) == AFFINE:
            products.append(Product(coefficient, {term: 1.0}, one))
        else:
            return False
    return is_convex(centred(products, LEAF))


def _is_power(rules: CurvatureRules, term: int, least: float) -> bool:
    """Whether a term is |g|^p for a convex |g| and p ≥ `least`."""
    graph = rules.graph
    if graph.kind[term] != VARYING:
        return graph.sign(term) > 0
    monomial = monomial_of(graph, term)
    if monomial is None or monomial.scale < 0.0 or len(monomial.factors) != 1:
        return False
    (factor,) = monomial.factors
    positive = not factor.odd or graph.sign(factor.node) > 0
    return (
        positive and factor.exponent >= max(least, 1.0) and bool(_of_size(rules, factor) & CONVEX)
    )


def _of_two(rules: CurvatureRules, factors: list[Factor]) -> int:
    if len(factors) != 2 or not all(factor.odd for factor in factors):
        return UNKNOWN
    for first, second in (factors, factors[::-1]):
        if first.exponent == 1.0 and second.exponent == -1.0:
            return _fraction(rules, first.node, second)
        if first.exponent == second.exponent == 1.0 and rules.of(first.node) == AFFINE:
            pair = first.node, second.node
            return (
                _entropy(rules, *pair)
                or _padded_entropy(rules, *pair)
                or _perspective(rules, *pair)
            )
    return UNKNOWN


def _fraction(rules: CurvatureRules, numerator: int, denominator: Factor) -> int:
    """(r·g + c) / g = r + c/g."""
    above, under = rules.graph.sum_of(numerator), rules.graph.sum_of(denominator.node)
    r = ratio(above, under)
    if r is None:
        return UNKNOWN
    c = above.constant - r * under.constant
    sign_is_sure = abs(c) > 2 * FEW_ROUNDINGS * abs(above.constant)
    return scaled(_signomial(rules, [denominator]), c) if sign_is_sure else UNKNOWN


def _entropy(rules: CurvatureRules, mass: int, logarithms: int) -> int:
    """x·(p·log x − Σ q·log g) is convex for concave g if p ≥ Σq: each x·log(x/g) is."""
    graph, own, others = rules.graph, 0.0, []
    positive = graph.sign(mass) > 0
    for term, coefficient in graph.sum_of(logarithms).terms.items():
        if graph.kind[term] != VARYING:
            continue
        op, inner, _, _ = graph.code[term]
        monomial = monomial_of(graph, inner) if op == Op.LOG else None
        if monomial is None or monomial.scale < 0.0:
            return UNKNOWN
        unsigned = [factor for factor in monomial.factors if graph.sign(factor.node) <= 0]
        if len(unsigned) > 1 or not all(factor.odd for factor in unsigned):
            return UNKNOWN
        for node, exponent, _, _ in monomial.factors:
            if (multiple(graph.sum_of(node), graph.sum_of(mass)) or 0.0) > 0.0:
                own, positive = own + coefficient * exponent, True
            elif not rules.of(node) & CONCAVE:
                return UNKNOWN
            elif graph.kind[node] == VARYING:
                others.append(coefficient * exponent)
    if positive and all(q * own < 0.0 for q in others) and abs(own) >= abs(sum(others)):
        return scaled(CONVEX, own)
    return UNKNOWN


def _padded_entropy(rules: CurvatureRules, mass: int, logarithms: int) -> int:
    """x·log(x + ε) is convex for ε > 0: with u = x + ε, it is u·log u − ε·log u."""
    graph = rules.graph
    terms = [
        pair for pair in graph.sum_of(logarithms).terms.items() if graph.kind[pair[0]] == VARYING
    ]
    if len(terms) != 1 or graph.code[terms[0][0]][0] != Op.LOG:
        return UNKNOWN
    ((term, coefficient),) = terms
    padded, plain = graph.sum_of(graph.code[term][1]), graph.sum_of(mass)
    r = ratio(padded, plain) or 0.0
    is_padded = padded.constant - r * plain.constant > 2 * FEW_ROUNDINGS * abs(padded.constant)
    return scaled(CONVEX, coefficient) if r > 0.0 and is_padded else UNKNOWN


def _perspective(rules: CurvatureRules, scale: int, inner: int) -> int:
    """t·g(x/t) has the curvature of g, for affine x and t > 0."""
    graph = rules.graph
    nodes = sorted(graph.beneath(inner)) if graph.low[scale] > 0.0 else []
    if not 0 < len(nodes) <= _LARGEST_PERSPECTIVE:
        return UNKNOWN
    # Each node that is a function of quotients by t, written in new variables for those.
    image: dict[int, int] = {}
    quotients: dict[int, int] = {}
    for node in nodes:
        op, *operands = graph.code[node]
        if op in PRODUCTS and (found := _in_quotients(rules, node, scale, quotients)) is not None:
            image[node] = found
        elif op != LEAF and all(r in image or graph.kind[r] != VARYING for r in operands):
            image[node] = graph.apply(op, *(image.get(r, r) for r in operands))
    return rules.of(image[inner]) if inner in image else UNKNOWN


def _in_quotients(
    rules: CurvatureRules, node: int, scale: int, quotients: dict[int, int]
) -> int | None:
    """Write a product of affine functions over a power of t as a product of quotients by t."""
    graph = rules.graph
    monomial = monomial_of(graph, node)
    if monomial is None:
        return None
    coefficient, degree, numerators = monomial.scale, 0.0, []
    for part, exponent, odd, clipped in monomial.factors:
        if clipped or exponent % 2.0 != odd or abs(exponent) > 8 or rules.of(part) != AFFINE:
            return None
        degree += exponent
        if r := multiple(graph.sum_of(part), graph.sum_of(scale)):
            coefficient *= r**exponent
        else:
            numerators.append((part, exponent))
    if degree > 0.0 or any(exponent <= 0.0 for _, exponent in numerators):
        return None
    result = graph.constant(coefficient)
    for part, exponent in [*numerators, (LEAF, -degree)] if degree else numerators:
        if part not in quotients:
            above = graph.constant(1.0) if part == LEAF else part
            quotients[part] = graph.variable_like(graph.apply(Op.DIV, above, scale))
        raised = graph.apply(Op.POW, quotients[part], graph.constant(exponent))
        result = graph.apply(Op.MUL, result, raised)
    return result
