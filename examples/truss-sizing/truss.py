"""A cross-braced cantilever truss of square panels, by the direct stiffness method. N, mm and MPa.

Each panel has five members: the bottom and top chords, the outer post, and the rising and falling diagonals.
"""

import functools

import numpy as np

SIDE = 2000.0
ENDS = [((0, 0), (1, 0)), ((0, 1), (1, 1)), ((1, 0), (1, 1)), ((0, 0), (1, 1)), ((0, 1), (1, 0))]


@functools.cache
def geometry(panels):
    """The members' lengths, their stretches by the free joints' moves, and the joint forces of three unit loads."""
    stretches, lengths = np.zeros((panels, 5, panels + 1, 2, 2)), []
    for panel in range(panels):
        for member, (near, far) in enumerate(ENDS):
            span = SIDE * np.subtract(far, near)
            lengths.append(np.hypot(*span))
            stretches[panel, member, panel + far[0], far[1]] = span / lengths[-1]
            stretches[panel, member, panel + near[0], near[1]] = -span / lengths[-1]
    forces = np.zeros((3, panels, 2, 2))  # by load, station, level and direction
    forces[0, :, 0, 1] = -1  # the deck hangs from each bottom joint
    forces[1, -1, 0, 1] = -1  # the hoist from the last
    forces[2, :, 1, 0] = 1  # and the wind pulls at each top joint
    return np.array(lengths), stretches[:, :, 1:].reshape(5 * panels, -1), forces.reshape(3, -1).T


def solve(A, E, deck, hoist, wind):
    return solve_with_gradients(A, E, deck, hoist, wind)[0]


def solve_with_gradients(A, E, deck, hoist, wind):
    """A larger area takes load off the joints as a pair of forces along that member would."""
    lengths, stretches, forces = geometry(len(A) // 5)
    flexibility = np.linalg.inv(E * stretches.T * (A / lengths) @ stretches)
    to_stress, to_sag = E * stretches / lengths[:, None] @ flexibility, forces[:, 1] @ flexibility
    load = forces @ [deck, hoist, wind]
    responses = {"stress": to_stress @ load, "sag": to_sag @ load}
    gradients = {
        name: {"A": -influence @ stretches.T * responses["stress"]}
        | dict(zip(("deck", "hoist", "wind"), (influence @ forces).T))
        for name, influence in (("stress", to_stress), ("sag", to_sag))
    }
    gradients["stress"]["E"], gradients["sag"]["E"] = np.zeros(len(A)), -responses["sag"] / E
    return responses, gradients
