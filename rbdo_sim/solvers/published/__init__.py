"""The methods whose published form is another algorithm than our default of the same name."""

from ..base import Solver
from .approaches import hra, mria, pma, ria, single_loop
from .sora import sora

AS_PUBLISHED: dict[str, Solver] = {
    "sora": sora,
    "pma": pma,
    "ria": ria,
    "mria": mria,
    "hra": hra,
    "single-loop": single_loop,
}
