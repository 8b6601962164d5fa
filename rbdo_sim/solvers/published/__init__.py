"""The methods whose published form is another algorithm than our default of the same name."""

from ..base import Solver
from . import approaches, somua, sora

AS_PUBLISHED: dict[str, Solver] = {
    "sora": sora.sora,
    "pma": approaches.pma,
    "ria": approaches.ria,
    "mria": approaches.mria,
    "hra": approaches.hra,
    "single-loop": approaches.single_loop,
    "somua": somua.somua,
    "taylor-somua": somua.taylor_somua,
}
