"""A linear finite-element solver for plane trusses, in the standard library only: truss_fe.py DECK

Cards, one a line: NODE id x y | BAR id node node area modulus | FIX node | LOAD node fx fy
"""

import math
import sys


def read_deck(path):
    cards = {"NODE": [], "BAR": [], "FIX": [], "LOAD": []}
    with open(path) as deck:
        for line in deck:
            if words := line.partition("!")[0].split():
                cards[words[0].upper()].append([float(word) for word in words[1:]])
    return cards


def solve_linear(matrix, right):
    """Gaussian elimination. A sound stiffness matrix is positive definite, so it needs no pivoting."""
    size = len(right)
    rows = [[*row, value] for row, value in zip(matrix, right)]
    for i in range(size):
        if rows[i][i] <= 1e-12 * matrix[i][i]:
            sys.exit("ERROR: the structure is a mechanism")
        for j in range(size):
            if j != i:
                factor = rows[j][i] / rows[i][i]
                rows[j] = [a - factor * b for a, b in zip(rows[j], rows[i])]
    return [row[-1] / row[i] for i, row in enumerate(rows)]


def analyse(cards):
    nodes = {number: (x, y) for number, x, y in cards["NODE"]}
    fixed = {card[0] for card in cards["FIX"]}
    free = [(node, axis) for node in nodes if node not in fixed for axis in (0, 1)]
    stiffness, bars = [[0.0] * len(free) for _ in free], []
    for number, start, end, area, modulus in cards["BAR"]:
        length = math.dist(nodes[start], nodes[end])
        # How much the bar stretches for each unit of each displacement.
        stretch = [((node == end) - (node == start)) * (nodes[end][k] - nodes[start][k]) / length for node, k in free]
        for row, a in zip(stiffness, stretch):
            row[:] = [value + modulus * area / length * a * b for value, b in zip(row, stretch)]
        bars.append((number, length, area, modulus, stretch))
    loads = [sum(card[1 + axis] for card in cards["LOAD"] if card[0] == node) for node, axis in free]
    moves = solve_linear(stiffness, loads)

    print("DISPLACEMENTS\n  node            ux            uy")
    for (node, _), ux, uy in zip(free[::2], moves[::2], moves[1::2]):
        print(f"{node:6.0f}{ux:14.6E}{uy:14.6E}")
    print("\nBAR STRESSES\n   bar        length        stress")
    for number, length, _, modulus, stretch in bars:
        print(f"{number:6.0f}{length:14.6E}{modulus / length * sum(a * u for a, u in zip(stretch, moves)):14.6E}")
    print(f"\nTOTAL VOLUME = {sum(length * area for _, length, area, _, _ in bars):.6E}")


if __name__ == "__main__":
    analyse(read_deck(sys.argv[1]))
