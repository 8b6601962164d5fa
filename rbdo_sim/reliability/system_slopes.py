"""A system's first-order probability, and its derivatives by the design (Nguyen, Song and Paulino 2010, eqs. 18-20).

The paper's equations move each component's index and hold the correlations. A design also turns the components'
planes. Both are counted at once by taking each index's slope not at its design point, but at the centroid of its face:
the part of its plane on which that component decides the system.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.events import SystemEvent
from ..probability.normal import FARTHEST, pf_of
from ..problem import Problem, Site
from .inverse import DesignPoint
from .msr import SAMPLES, SHARPEST, Msr
from .sampling import importance_density
from .series import normals_of

# Only the few samples near a face tell its derivative, so there are as many as a second allows: samples times nodes.
WORK, MOST_SAMPLES = 30_000_000, 2**19
BAND = 0.1  # of an index: how near to a face the samples lie that stand for it
FEWEST_ON_A_FACE = 20  # samples, with fewer of which the design point is the better guess of the centroid
NEGLIGIBLE = 1e-6  # of the largest derivative by an index: such a component is worth no run
ALIGNED = 0.5  # the least cosine between a margin's gradients at its design point and at its centroid
STEP = 1e-6  # of the design's scales, for differences of the transforms


@dataclass(frozen=True)
class Face:
    """Where a component decides its system. `by_beta` is the derivative of the system's probability by its index."""

    point: DesignPoint
    centroid: Site
    by_beta: float


@dataclass(frozen=True)
class FirstOrder:
    """A system on its components' tangent planes. `by_beta` and `importance` are by component."""

    pf: float
    by_beta: Array
    importance: Array
    faces: Sequence[Face]


def correlation_of(points: Sequence[DesignPoint]) -> Array:
    normals = normals_of(points)
    correlation = normals @ normals.T
    np.fill_diagonal(correlation, 1)
    return np.asarray(correlation)


def deciding(margins: Array, system: Array) -> Array:
    """For each sample, the component whose margin is the system's, but for its sign."""
    return np.asarray(np.abs(np.abs(margins) - np.abs(system)).argmin(axis=0))


def centroid(u: Array, weights: Array, beta: float, normal: Array) -> Array:
    """Of samples near a plane, brought onto it."""
    if weights.sum() ** 2 <= FEWEST_ON_A_FACE * (weights @ weights):
        return beta * normal
    mean = weights @ u / weights.sum()
    return np.asarray(mean + (beta - mean @ normal) * normal)


def _centroids(event: SystemEvent, betas: Array, normals: Array) -> Array:
    """Sampled within the span of the normals, outside which they are zero."""
    rng, basis = np.random.default_rng(0), np.linalg.svd(normals, full_matrices=False)[2]
    own = normals @ basis.T

    def margins(u: Array) -> Array:
        return np.asarray(betas[:, None] - own @ u.T)

    density, _ = importance_density(lambda u: event.margin(margins(u)), len(basis), pf_of(FARTHEST), rng)
    u, weights, _ = density.draw(SAMPLES, rng)
    components = margins(u)
    system = event.margin(components)
    near, owners = weights * np.exp(-((system / BAND) ** 2) / 2), deciding(components, system)
    found = [
        centroid(u[owners == i], near[owners == i], beta, normal) for i, (beta, normal) in enumerate(zip(betas, own))
    ]
    return np.asarray(np.array(found) @ basis)


def first_order(event: SystemEvent, points: Sequence[DesignPoint], betas: Array) -> FirstOrder:
    """From a design point and an index for each component. It has no faces if none lies within reach."""
    betas = np.clip(betas, -FARTHEST, FARTHEST)
    samples = int(np.clip(WORK // max(event.size, len(betas)), SAMPLES, MOST_SAMPLES))
    found = Msr(event, betas, correlation_of(points), SHARPEST, samples=samples)(betas)
    sizes = np.abs(found.by_beta)
    counts = (sizes > NEGLIGIBLE * sizes.max()) & (np.abs(betas) < FARTHEST)
    counts &= [point.tangent.slope > 0 for point in points]
    faces = []
    if counts.any():
        centroids = _centroids(event, betas, normals_of(points))
        for i in np.flatnonzero(counts).tolist():
            faces.append(Face(points[i], replace(points[i].site, u=centroids[i]), found.by_beta[i]))
    return FirstOrder(found.pf, found.by_beta, found.importance, faces)


def _speed(face: Face, by_design: Array, by_u: Array) -> Array:
    """At which the design moves a face outward, from a margin's gradients at its centroid.

    Where those have turned far from the design point's, the face is no plane, and the design point's slope stands.
    """
    slope = face.point.tangent.slope
    across = by_u @ face.point.tangent.by_u / slope
    return np.asarray(by_design / (across if across > ALIGNED * np.linalg.norm(by_u) else slope))


def pf_by_design(problem: Problem, design: Array, faces: Sequence[Face]) -> Array:
    """From the problem's gradients at the centroids. NaN if it fails there."""
    tangents = problem.tangents(design, [face.centroid for face in faces])
    return np.asarray(sum(face.by_beta * _speed(face, t.by_design, t.by_u) for face, t in zip(faces, tangents)))


def _moves(problem: Problem, design: Array, u: Array) -> Array:
    """The derivatives of the uncertain variables by the design: by design variable, point and uncertain variable."""
    space = problem.space
    steps = STEP * space.scales(design)[: len(design)]
    steps = np.where(design + steps > space.upper, -steps, steps)
    here = space.points(design, u, relaxed=True)
    moved = np.array([space.points(design + step, u, relaxed=True) - here for step in np.diag(steps)])
    return np.asarray(moved[..., space.uncertain] / steps[:, None, None])


def pf_by_design_as_held(problem: Problem, design: Array, faces: Sequence[Face]) -> Array:
    """Without a run, from the design points' own gradients by the design.

    The slopes by the variables are held. The planes then turn only as far as the scatter follows the design.
    """
    space, tangents = problem.space, [face.point.tangent for face in faces]
    if not space.scatter_follows_design:
        return np.asarray(sum(face.by_beta * t.by_design / t.slope for face, t in zip(faces, tangents)))
    at_points, at_centroids = np.array([[face.point.u, face.centroid.u] for face in faces]).transpose(1, 0, 2)
    further = _moves(problem, design, at_centroids) - _moves(problem, design, at_points)
    total = np.zeros(len(design))
    for i, (face, tangent) in enumerate(zip(faces, tangents)):
        frame, moved_frame = (space.slopes(design, u[i])[0] for u in (at_points, at_centroids))
        sizes = np.maximum(np.linalg.norm(frame, axis=1), 1e-300)
        by_x = np.linalg.lstsq(frame.T / sizes, tangent.by_u, rcond=1e-6)[0] / sizes
        total += face.by_beta * _speed(face, tangent.by_design + further[:, i] @ by_x, by_x @ moved_frame)
    return total
