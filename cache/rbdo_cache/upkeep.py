"""Looking after a cache: counting and pruning."""

from typing import Any

from .schema import VERSION
from .store import Store


def statistics(store: Store) -> dict[str, Any]:
    rows = store.query(
        """SELECT models.id, fingerprint, label, count(runs.id), total(status = 'ok'),
                  total(status IN ('failed', 'outage')), total(status = 'imported'), total(duration)
           FROM models LEFT JOIN runs ON model = models.id GROUP BY models.id ORDER BY models.id"""
    )
    models = [
        dict(zip(("id", "fingerprint", "label", "runs", "ok", "failed", "imported"), (*row[:3], *map(int, row[3:7]))))
        | {"seconds": row[7]}
        for row in rows
    ]
    return {
        "file": str(store.path),
        "format": VERSION,
        "bytes": store.path.stat().st_size,
        "runs": sum(model["runs"] for model in models),
        "models": models,
    }


def prune(store: Store, failed: bool, outputs: bool, models: list[int], apply: bool) -> dict[str, int]:
    """Count what would go, and remove it if `apply`: failed runs, kept outputs, all runs of some models."""
    listed = ", ".join(map(str, models))
    doomed = f"model IN ({listed})" + (" OR status IN ('failed', 'outage')" if failed else "")
    kept = "1" if outputs else f"run IN (SELECT id FROM runs WHERE {doomed})"
    counts = {
        "runs": store.query(f"SELECT count(*) FROM runs WHERE {doomed}")[0][0],
        "outputs": store.query(f"SELECT count(*) FROM outputs WHERE {kept}")[0][0],
    }
    if apply:  # the models' own rows stay, so that a running study's model number is never given to another
        store.change(
            (f"DELETE FROM outputs WHERE {kept}", ()),
            (f"DELETE FROM gradients WHERE run IN (SELECT id FROM runs WHERE {doomed})", ()),
            (f"DELETE FROM runs WHERE {doomed}", ()),
            (f"DELETE FROM steps WHERE study IN (SELECT study FROM steps WHERE model IN ({listed}))", ()),
            (f"DELETE FROM studies WHERE model IN ({listed})", ()),
        )
        store.compact()
    return counts
