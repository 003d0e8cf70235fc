"""Small random mixed models, and the points that decide whether a linear row is valid for them."""

import itertools

import numpy as np

from bbbx import Model, Pattern
from bbbx.model._tape_evaluator import SparseProgram, TapeEvaluator
from bbbx.operators._operator import Op
from bbbx.presolve._presolved import PresolvedModel
from bbbx.tape._assembler import Assembler

REALS, INTEGERS = 3, 4
SIZE = REALS + INTEGERS
FAR = 1000.0  # where enumeration ends a real variable that has no bound


def quadratics(slopes, curvatures):
    """Function i is slopes[i]·x + curvatures[i]·x²."""
    (count, size), present = slopes.shape, (slopes != 0) | (curvatures != 0)
    places = [tuple(place) for place in np.argwhere(present).tolist()]
    tape, totals = Assembler(size), []
    for i in range(count):
        terms = [tape.constant(0.0)]
        for j in np.flatnonzero(present[i]).tolist():
            terms.append(tape.times(slopes[i, j], j))
            if curvatures[i, j]:
                terms.append(tape.times(curvatures[i, j], tape.apply(Op.SQUARE, j, j)))
        totals.append(tape.total(terms))
    values, tape = tape.finish(totals), Assembler(size)
    first = {
        (i, j): [tape.constant(slopes[i, j]), tape.times(2 * curvatures[i, j], j)]
        for i, j in places
    }
    jacobian, tape, second = SparseProgram(*tape.finish_matrix(first)), Assembler(size + count), {}
    for i, j in np.argwhere(curvatures).tolist():
        second.setdefault((j, j), []).append(tape.times(2 * curvatures[i, j], size + i))
    degree, nonlinear = 1 + curvatures.any(axis=1), curvatures.any(axis=0)
    return TapeEvaluator(
        values, jacobian, SparseProgram(*tape.finish_matrix(second)), degree, nonlinear
    )


class Mixed:
    """Minimise function 0 with the others and `matrix`·x between `floor` and `limit`."""

    def __init__(self, slopes, curvatures, matrix, floor, limit, lower, upper, integer):
        self.slopes, self.curvatures = np.array(slopes, float), np.array(curvatures, float)
        self.matrix = np.array(matrix, float)
        rows, columns = (part.copy() for part in np.nonzero(self.matrix))
        self.model = Model(
            *(np.array(bound, float) for bound in (lower, upper)),
            np.array(integer, bool),
            *(np.array(bound, float) for bound in (floor, limit)),
            quadratics(self.slopes, self.curvatures),
            Pattern(rows, columns),
            self.matrix[rows, columns],
            np.arange(len(limit)),
        )
        model = self.model
        convex, concave = (self.curvatures >= 0).all(axis=1), (self.curvatures <= 0).all(axis=1)
        functions = slice(model.nonlinear_rows)
        proved = (convex[1:] | np.isinf(model.row_upper[functions])) & (
            concave[1:] | np.isinf(model.row_lower[functions])
        )
        whole = bool(convex[0] and proved.all())
        self.presolved = PresolvedModel(
            model, model, model.lower, model.upper, convex, concave, convex=whole
        )

    def functions(self, points):
        return points @ self.slopes.T + points**2 @ self.curvatures.T

    def violation(self, points):
        model = self.model
        values = np.hstack([self.functions(points)[:, 1:], points @ self.matrix.T, points])
        floor = np.concatenate([model.row_lower, model.lower])
        limit = np.concatenate([model.row_upper, model.upper])
        return np.maximum(floor - values, values - limit).max(axis=1)

    def candidates(self, rng):
        """For every integer choice: vertices, points of a grid, and points of curved rows."""
        model = self.model
        low, high = np.maximum(model.lower, -FAR), np.minimum(model.upper, FAR)
        ranges = [np.arange(max(low[j], -4), min(high[j], 4) + 1) for j in range(REALS, SIZE)]
        choices = np.array(list(itertools.product(*ranges)))
        first = model.nonlinear_rows
        faces = np.vstack([self.matrix, np.eye(SIZE)[:REALS]] * 2)
        sides = np.concatenate(
            [model.row_lower[first:], low[:REALS], model.row_upper[first:], high[:REALS]]
        )
        norms = np.abs(faces[:, :REALS]).max(axis=1)
        used = np.isfinite(sides) & (norms > 0)
        faces, sides = faces[used] / norms[used, None], sides[used] / norms[used]
        trios = np.array(list(itertools.combinations(range(len(faces)), REALS)))
        trios = trios[np.abs(np.linalg.det(faces[trios, :REALS])) > 1e-4]
        room = sides[:, None] - faces[:, REALS:] @ choices.T
        vertices = np.linalg.solve(faces[trios, :REALS], room[trios]).transpose(0, 2, 1)
        grid = np.clip(rng.integers(-8, 17, (100, len(choices), REALS)) / 4, low[:3], high[:3])
        reals = np.concatenate([vertices, grid * (rng.random(grid.shape) < 0.7)])
        integers = np.broadcast_to(choices, (len(reals), *choices.shape))
        points = np.concatenate([reals, integers], axis=2).reshape(-1, SIZE)
        points = points[((low - 1 <= points) & (points <= high + 1)).all(axis=1)]
        return np.concatenate([points, *(self._on_boundary(points, i) for i in range(first))])

    def _on_boundary(self, points, row):
        """The points moved onto a nonlinear row, if it is linear in the last real variable."""
        slope, model, moved = self.slopes[row + 1, REALS - 1], self.model, points.copy()
        if not slope or self.curvatures[row + 1, REALS - 1]:
            return points[:0]
        side = min(model.row_lower[row], model.row_upper[row], key=abs)
        moved[:, REALS - 1] += (side - self.functions(points)[:, row + 1]) / slope
        return moved


def random_mixed(rng):
    """Switches with a big M, knapsacks and flows, with bad scales and missing bounds."""
    general = rng.random(INTEGERS) < [0, 0, 0.3, 0.3]
    least, most = rng.choice([0, -2, -np.inf]), rng.choice([3, np.inf])
    lower = [*rng.choice([0, 0, 0, -2, -np.inf], REALS), *np.where(general, least, 0)]
    upper = [*rng.choice([3, 4.5, 100, np.inf], REALS), *np.where(general, most, 1)]
    planted = np.concatenate([rng.integers(0, 9, REALS) / 4, rng.integers(0, 2, INTEGERS)])
    rows = []
    for j in np.flatnonzero(rng.random(REALS) < 0.7):
        y, big = rng.integers(REALS, SIZE), rng.choice([2, 3.7, 50, 1e4, 1e7])
        rows.append(np.zeros(SIZE))
        rows[-1][[j, y]] = 1, rng.choice([-big, -big, big])
        planted[j] *= planted[y] == (rows[-1][y] < 0)
    limits = [max(0.0, *row[REALS:]) for row in rows]
    floors = [-np.inf] * len(rows)
    for _ in range(rng.integers(1, 4)):
        row = rng.choice([0, 0, 0, 0, 1, 1, -1, -1, 2, 3, -5, 0.3, 7.7, -40], SIZE)
        scale = rng.choice([1, 1, 1, 1e-3, 1e4])
        below, above = [(np.inf, 0), (np.inf, 1.5), (0.7, np.inf), (0, 0), (1, 2)][rng.integers(5)]
        rows.append(scale * row)
        floors.append(scale * (row @ planted - below))
        limits.append(scale * (row @ planted + above))

    count = rng.integers(1, 4)
    slopes = rng.choice([0, 0, 0, 1, -1, -1, -2.5, 6], (count, SIZE))
    slopes[0] = rng.uniform(-3, 3, SIZE)
    curvatures = np.zeros((count, SIZE))
    curvatures[:, :REALS] = rng.choice([0, 0, 1, 0.25], (count, REALS))
    curvatures[1:, 0] += ~curvatures[1:].any(axis=1)
    curvatures *= rng.choice([1, 1, 1, -1], (count, 1))
    values = (slopes @ planted + curvatures @ planted**2)[1:]
    capped = (curvatures[1:].sum(axis=1) > 0) ^ (rng.random(count - 1) < 0.2)
    spare = rng.choice([0, 0.25, 2], count - 1)
    floors = [*np.where(capped, -np.inf, values - spare), *floors]
    limits = [*np.where(capped, values + spare, np.inf), *limits]
    return Mixed(slopes, curvatures, rows, floors, limits, lower, upper, np.arange(SIZE) >= REALS)


def random_alternatives(rng):
    """Three Booleans that exclude each other. Each switches on rows over the same few reals."""
    eye, lower = np.eye(SIZE), np.zeros(SIZE)
    lower[:REALS] = rng.choice([0, 0, 0, -1], REALS)
    upper = [*rng.choice([2, 4], 2), rng.choice([4, np.inf]), *np.ones(INTEGERS)]
    choice = eye[REALS : REALS + 3].sum(axis=0) if rng.random() < 0.8 else eye[3] + eye[4]
    rows, floors, limits = [choice], [rng.choice([-np.inf, 1])], [1]
    slopes, curvatures = [rng.uniform(-3, 3, SIZE)], [np.zeros(SIZE)]
    curvatures[0][:2] = rng.choice([0, 1, 3], 2)
    for j, y in enumerate(range(REALS, REALS + 3)):
        big, on = rng.choice([30, 1e3, 1e6]), 1 - rng.choice([0, 0, 0, 0.5])
        if j < 2 and rng.random() < 0.7:  # x_j is off unless y is on, and makes a demand on x_2
            rows.append(eye[j] - rng.choice([1.5, big]) * eye[y])
            limits.append(lower[j] * rng.integers(2) + 1 - on)
            slopes.append(rng.uniform(0, 2) * eye[j] - eye[2] + rng.choice([0, 0.5]) * eye[y])
            curvatures.append(rng.choice([0.5, 2]) * eye[j] + rng.choice([0, 0, 1]) * eye[1 - j])
        else:
            rows.append(eye[0] - rng.choice([0.5, 0.8, 2]) * eye[1] + big * eye[y])
            limits.append(big + rng.choice([0, 0, 1, -0.5]))
        floors.append(-np.inf)
    count = len(slopes) - 1
    floors, limits = [-np.inf] * count + floors, [*rng.choice([0, 0, 0.5], count), *limits]
    return Mixed(slopes, curvatures, rows, floors, limits, lower, upper, np.arange(SIZE) >= REALS)


def random_model(rng):
    return random_mixed(rng) if rng.random() < 0.6 else random_alternatives(rng)
