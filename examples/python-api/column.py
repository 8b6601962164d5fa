"""A study built in code, around a plain function: a tube that must neither yield nor buckle."""

import math

import rbdo_sim


def column(diameter, wall, load, modulus, length):
    area = math.pi * diameter * wall
    return {"stress": load / area, "buckling_load": math.pi**2 * modulus * area * diameter**2 / 8 / length**2}


study = rbdo_sim.Study(
    model=column,
    design={
        "diameter": {"bounds": [30, 200], "start": 100},
        "wall": {"bounds": [1, 10], "start": 4, "dist": "normal", "cov": 0.03},
    },
    random={
        "load": {"dist": "gumbel", "mean": 100e3, "cov": 0.15},
        "modulus": {"dist": "lognormal", "mean": 210e3, "cov": 0.04},
        "strength": {"dist": "lognormal", "mean": 275, "cov": 0.07},
    },
    constants={"length": 3000},
    objective={"minimize": "pi * diameter * wall"},
    limit_states={
        "yielding": {"safe": "stress <= strength", "beta": 3.5},
        "buckling": {"safe": "load <= buckling_load", "beta": 3.5},
    },
)

if __name__ == "__main__":
    print(rbdo_sim.run(study))
