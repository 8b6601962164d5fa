import pathlib
import sys

sys.path.insert(0, str(pathlib.Path(__file__).parent / "lib"))

from notch import KT


def bar(x):
    return {"y": KT * x}
