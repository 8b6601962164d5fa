"""Systems of an expensive model whose samples cannot be put at their worst case in the box.

Components that share an interval variable fail together between their limits, and the surrogate must say where that is.
It cannot for one that only passes or fails, or that jumps. Runs elsewhere in the box then show no failure.
"""

from .context import Context
from .landscape import flags_of


def unplaced(context: Context) -> dict[str, str]:
    """By check, the cause in words."""
    problem, causes = context.problem, {}
    flags = {name for port in context.network.ports.values() for name in flags_of(port, whole=False)}
    leads = [lead for lead in context.screen.leads() if lead.kind != "crash" and lead.outcome in ("modelled", "walked")]
    for system in context.measures.systems:
        sharing = [row for row in system.rows if problem.depends[row][problem.space.interval_columns].any()]
        if system not in context.verifier.paid or system.event.is_series or len(sharing) < 2:
            continue
        if own := [name for row in sharing for name in problem.rows[row].responses if name in flags]:
            cause = f"{own[0]} only passes or fails"
        elif any(system.name in lead.checks for lead in leads):
            cause = "a component fails in a way that the surrogate does not hold"
        else:
            continue
        causes[system.name] = (
            f"{cause}, so the place in the intervals at which the components fail together cannot be found. Return "
            "margins that change gradually, and use kriging"
        )
    return causes
