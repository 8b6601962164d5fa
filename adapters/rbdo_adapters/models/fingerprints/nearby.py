"""The code beside a script that it imports or names. It travels with the script, and is all that format 1 saw."""

import ast
import os
import re
import sysconfig
from pathlib import Path

SCRIPT_SUFFIXES = {".py", ".sh", ".bash", ".awk", ".pl", ".rb", ".m", ".jl", ".r", ".tcl", ".lua", ".js", ".bat"}
SCRIPT_BYTES = 4 << 20
LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def imported(file: Path, roots: list[Path]) -> list[Path]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return []
    modules: list[tuple[list[Path], str]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            modules += [(roots, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            where = list(file.parents[node.level - 1 : node.level]) if node.level else roots
            modules += [(where, f"{node.module or ''}.{alias.name}".strip(".")) for alias in node.names]
    found = []
    for folders, module in modules:
        for folder in folders:
            for part in module.split("."):
                found += [folder / f"{part}.py", folder / part / "__init__.py"]
                folder = folder / part
    return found


def is_code(file: Path) -> bool:
    with file.open("rb") as handle:
        return file.suffix.lower() in SCRIPT_SUFFIXES or handle.read(4).startswith((b"#!", b"\x7fELF"))


def _mentioned(file: Path, roots: list[Path]) -> list[Path]:
    """Scripts and programs that a script names. Data files are left out, since the script may write them."""
    data = file.read_bytes() if file.stat().st_size <= SCRIPT_BYTES else b"\0"
    if b"\0" in data:
        return []
    words = {word.lstrip("/") for word in re.findall(r"[\w./-]{1,120}", data.decode(errors="replace"))}
    tails = {word.split("/", cut)[-1] for word in words for cut in (0, 1)}  # "$HERE/lib.sh" names lib.sh
    paths = [root / word for root in roots for word in tails if word]
    return [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK) and is_code(path)]


def installed_package(path: Path) -> Path | None:
    """The top package that a file belongs to, if it lies among Python's libraries."""
    homes = [home for home in (Path(library).resolve() for library in LIBRARIES) if path.is_relative_to(home)]
    home = max(homes, key=lambda folder: len(folder.parts), default=None)
    return home and home / path.relative_to(home).parts[0]


def nearby_code(file: Path, *roots: Path) -> list[Path]:
    """A program or source file, and the local modules and scripts that it uses, at any remove.

    Installed packages are not local, except for the one that the file itself belongs to.
    """
    found: dict[Path, None] = {}
    pending, own = [file], installed_package(file.resolve())
    while pending:
        path = pending.pop()
        if os.path.isfile(path) and (path := path.resolve()) not in found and installed_package(path) in (None, own):
            found[path] = None
            near = [path.parent, *roots]
            pending += sorted(set(_mentioned(path, near) + (imported(path, near) if path.suffix == ".py" else [])))
    return list(found)
