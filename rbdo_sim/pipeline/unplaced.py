"""Systems whose samples cannot be put at their worst case in the box.

Components that share an interval variable fail together between their limits. A surrogate cannot say where that is for
one that only passes or fails, or that jumps. Nor can a search of a cheap model, over several variables, for one that
levels off. Samples elsewhere in the box then show no failure.
"""

from .context import Context
from .landscape import flags_of


def unplaced(context: Context) -> dict[str, str]:
    """By check, the cause in words."""
    problem = context.problem
    if not (problem.space.intervals and context.measures.systems):
        return {}
    causes = {
        name: f"{problem.rows[row].label} levels off over the intervals, as a flag or a clipped margin does"
        for name, row in context.verifier.level_rows.items()
    }
    flags = {name for port in context.network.ports.values() for name in flags_of(port, whole=False)}
    leads = [lead for lead in context.screen.leads() if lead.kind != "crash" and lead.outcome in ("modelled", "walked")]
    for system in context.measures.systems:
        sharing = [row for row in system.rows if problem.depends[row][problem.space.interval_columns].any()]
        if system not in context.verifier.paid or system.event.is_series or len(sharing) < 2:
            continue
        if own := [name for row in sharing for name in problem.rows[row].responses if name in flags]:
            causes[system.name] = f"{own[0]} only passes or fails"
        elif any(system.name in lead.checks for lead in leads):
            causes[system.name] = "a component fails where the approximation of the model does not expect it"
    advice = "Write each margin as near to linear as it can be, such as capacity less load"
    if not context.learner and context.verifier.paid:
        advice += ", and use kriging"
    consequence = "so the place in the intervals at which the components fail together cannot be found"
    return {name: f"{cause}, {consequence}. {advice}" for name, cause in causes.items()}
