"""The folders, files and modules that Python source reaches for, as far as its text shows. Nothing is executed."""

import ast
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

UNKNOWN = "*"  # stands for a part of a name that only running the code would tell
MOST = 16  # values that are followed for one expression
_SAME = {"str", "fspath", "abspath", "realpath", "normpath", "resolve", "absolute", "as_posix"}
_JOINING = {"Path", "PurePath", "join", "joinpath"}
_RUNNING = {"spec_from_file_location", "SourceFileLoader", "run_path", "load_source"}
_IMPORTING = {"import_module", "__import__", "run_module"}
_READING = {"open", "load", "loadtxt", "genfromtxt", "loadmat", "fromfile", "read", "read_text", "read_bytes"}
WRITING = ("write", "save", "dump", "to_", "unlink", "rename", "move")


def called(node: ast.AST) -> str:
    """The last name of the function that a node calls."""
    function = node.func if isinstance(node, ast.Call) else None
    return str(getattr(function, "attr", getattr(function, "id", "")))


def _is_module(node: ast.expr) -> bool:
    return ast.unparse(node) in ("os", "os.path", "osp", "path", "pathlib", "Path", "pathlib.Path", "io", "np", "numpy")


class Source:
    def __init__(self, file: Path, env: Mapping[str, str]) -> None:
        self._file, self._env = file, env
        try:
            self._tree = ast.parse(file.read_bytes())
        except (SyntaxError, ValueError, RecursionError):
            self._tree = ast.Module([], [])
        self._nodes = list(ast.walk(self._tree))
        self._scopes: dict[ast.AST, ast.AST] = {}  # the innermost function that a node is in
        for function in (node for node in self._nodes if isinstance(node, ast.FunctionDef)):
            self._scopes |= dict.fromkeys(ast.walk(function), function)
        self._bound: dict[tuple[ast.AST | None, str], list[ast.expr]] = {}
        for node in self._nodes:
            match node:
                case (
                    ast.Assign([ast.Name(name)], value)
                    | ast.AnnAssign(ast.Name(name), _, ast.expr() as value)
                    | ast.For(ast.Name(name), value)
                    | ast.comprehension(ast.Name(name), value)
                ):
                    self._bound.setdefault((self._scopes.get(node), name), []).append(value)

    def _values_of(self, node: ast.expr, name: str) -> list[ast.expr]:
        return self._bound.get((self._scopes.get(node), name)) or self._bound.get((None, name), [])

    def _texts(self, node: ast.expr, depth: int = 0) -> list[str]:
        """What an expression may come to, as a path or a name."""
        if depth > 12:
            return [UNKNOWN]

        def each(*nodes: ast.expr) -> Iterator[tuple[str, ...]]:
            return itertools.islice(itertools.product(*(self._texts(part, depth + 1) for part in nodes)), MOST)

        def any_of(nodes: list[ast.expr]) -> list[str]:
            return list(dict.fromkeys(text for part in nodes[:MOST] for text in self._texts(part, depth + 1)))[:MOST]

        match node:
            case ast.Constant(str() as text):
                return [text]
            case ast.Name("__file__"):
                return [str(self._file)]
            case ast.Name(name) if bound := self._values_of(node, name):
                return any_of(bound[:3])
            case ast.List(parts) | ast.Tuple(parts) | ast.BoolOp(_, parts):
                return any_of(parts)
            case ast.FormattedValue(value):
                return any_of([value])
            case ast.JoinedStr(parts):
                return ["".join(texts) for texts in each(*parts)]
            case ast.BinOp(left, ast.Add(), right):
                return ["".join(texts) for texts in each(left, right)]
            case ast.BinOp(left, ast.Div(), right):
                return [os.path.join(*texts) for texts in each(left, right)]
            case ast.Attribute(value, "parent"):
                return [os.path.dirname(text) for text in any_of([value])]
            case ast.Subscript(ast.Attribute(value, "parents"), ast.Constant(int() as up)):
                return [os.path.normpath(os.path.join(text, *[".."] * (up + 1))) for text in any_of([value])]
            case ast.Subscript(value, ast.Constant(str() as name)) if ast.unparse(value).endswith("environ"):
                return [self._env.get(name, UNKNOWN)]
            case ast.Call(function, arguments):
                owner = [function.value] if isinstance(function, ast.Attribute) else []
                operands = [*(value for value in owner if not _is_module(value)), *arguments]
                return [text for texts in each(*operands) for text in self._result(node, texts)]
        return [UNKNOWN]

    def _result(self, call: ast.Call, operands: tuple[str, ...]) -> list[str]:
        name = called(call)
        if variable := self._variable(call):
            return [self._env.get(variable, operands[-1] if len(call.args) > 1 else UNKNOWN)]
        if not operands:
            return [{"home": os.path.expanduser("~"), "cwd": ".", "getcwd": "."}.get(name, UNKNOWN)]
        if name in _SAME or name == "expanduser":
            return [os.path.expanduser(operands[0])]
        if name in _JOINING:
            return [os.path.join(*operands)]
        if name in ("dirname", "with_name"):
            return [os.path.join(os.path.dirname(operands[0]), *operands[1:])]
        return [os.path.join(*operands) if name == "glob" else UNKNOWN]

    @staticmethod
    def _variable(node: ast.expr) -> str | None:
        """The environment variable that an expression is."""
        match node:
            case ast.Subscript(owner, ast.Constant(str() as name)) | ast.Call(owner, [ast.Constant(str() as name), *_]):
                return name if ast.unparse(owner).endswith(("environ", "environ.get", "getenv")) else None
        return None

    def _arguments(self, functions: set[str]) -> Iterator[list[ast.expr]]:
        for node in self._nodes:
            if isinstance(node, ast.Call) and called(node) in functions and (node.args or node.keywords):
                yield [*node.args, *(keyword.value for keyword in node.keywords)]

    @property
    def import_folders(self) -> list[str]:
        """Those that it adds to sys.path."""
        added = [arguments[0] for arguments in self._arguments({"addsitedir"})]
        for node in self._nodes:
            match node:
                case (
                    ast.Call(ast.Attribute(owner), [*_, value])
                    | ast.AugAssign(owner, _, value)
                    | ast.Assign([owner], value)
                ):
                    if ast.unparse(owner).partition("[")[0] in ("sys.path", "path") and called(node) not in _JOINING:
                        added += (
                            [value.left, value.right]
                            if isinstance(node, ast.Assign) and isinstance(value, ast.BinOp)
                            else [value]
                        )
        return [text for value in added for text in self._texts(value) if UNKNOWN not in text]

    @property
    def imports(self) -> list[str]:
        """The modules that its import statements name in full."""
        names = [alias.name for node in self._nodes if isinstance(node, ast.Import) for alias in node.names]
        return names + [n.module for n in self._nodes if isinstance(n, ast.ImportFrom) and n.module and not n.level]

    @property
    def computed_imports(self) -> list[str]:
        """Patterns of the modules that it imports by a call."""
        return [text for arguments in self._arguments(_IMPORTING) for text in self._texts(arguments[0])]

    @property
    def files(self) -> list[str]:
        """The paths that it puts together, and patterns of the files that it runs as modules."""
        joined = [
            n for n in self._nodes if isinstance(n, ast.BinOp | ast.JoinedStr) or called(n) in (*_JOINING, "with_name")
        ]
        whole = [text for node in joined if isinstance(node, ast.expr) for text in self._texts(node)]
        run = [text for arguments in self._arguments(_RUNNING) for node in arguments for text in self._texts(node)]
        return [text for text in whole if UNKNOWN not in text] + [text for text in run if text.endswith(".py")]

    @property
    def numeric_variables(self) -> list[str]:
        """The environment variables that it takes a real number from."""
        return [name for arguments in self._arguments({"float"}) if (name := self._variable(arguments[0]))]

    def _operands(self, call: ast.Call) -> list[str]:
        owner = [call.func.value] if isinstance(call.func, ast.Attribute) else []
        return [text for part in [*owner, *call.args, *(k.value for k in call.keywords)] for text in self._texts(part)]

    def _writes(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.Call):
            return False
        if called(node) == "open":
            return any(set(mode) <= set("rwaxbt+") and set(mode) & set("wax+") for mode in self._operands(node))
        return called(node).startswith(WRITING) or ast.unparse(node.func) == "os.replace"

    @property
    def written(self) -> set[Path]:
        """The files that it surely writes."""
        paths: list[ast.expr] = []
        for call in (node for node in self._nodes if isinstance(node, ast.Call) and self._writes(node)):
            paths += [call.func.value] if isinstance(call.func, ast.Attribute) else []
            paths += [] if called(call).startswith("write") else call.args
        return {Path(text).resolve() for path in paths for text in self._texts(path) if os.path.isfile(text)}

    def data(self) -> tuple[list[str], list[str]]:
        """The files that it reads: when it is imported, and later."""
        read: dict[bool, list[str]] = {True: [], False: []}
        pending: list[tuple[ast.AST, bool]] = [(self._tree, True)]
        while pending:
            node, at_import = pending.pop()
            if isinstance(node, ast.If) and "__name__" in ast.unparse(node.test):
                continue
            at_import = at_import and not isinstance(node, ast.FunctionDef | ast.Lambda)
            pending += [(child, at_import) for child in ast.iter_child_nodes(node)]
            if isinstance(node, ast.Call) and (called(node) in _READING or called(node).startswith("read_")):
                read[at_import] += [text for text in self._operands(node) if UNKNOWN not in text]
            elif isinstance(node, ast.Call) and called(node) == "connect":  # a database stays open, and may be written
                read[False] += [text for text in self._operands(node) if UNKNOWN not in text]
        return read[True], read[False]
