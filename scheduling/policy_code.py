"""A policy in a Python file. The file that the user names is the only code that is ever run."""

import ast
import sys
import types
import warnings
from pathlib import Path
from typing import Self

from whittlecdn.scheduling.bids import Replica
from whittlecdn.scheduling.errors import InputError, InputWarning, quoted
from whittlecdn.scheduling.fields import MAX_NAME_LENGTH
from whittlecdn.scheduling.fingerprint import fingerprint_of
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.storage import read_text
from whittlecdn.scheduling.tuned import TUNED
from whittlecdn.scheduling.user_index import IndexFunction, PolicyError, QueueState, described

MAX_CODE_BYTES = 1_000_000


def is_code(source: str | Path) -> bool:
    return Path(source).suffix.lower() == ".py"


def load_code(path: Path) -> Policy:
    """The policy is called after the file, with its suffix if a built-in one has that name."""
    text = read_text(path, MAX_CODE_BYTES)
    name = path.name if path.stem in {*POLICIES, TUNED} else path.stem
    if len(name) > MAX_NAME_LENGTH or not name.isprintable():
        raise InputError(f"{quoted(path.name)} is too long or unprintable to name a policy")
    fingerprint = fingerprint_of(text.strip())
    function = _FileFunction(str(path), text)
    if _forgets_to_return(text):
        warnings.warn(
            f"{path}: `index` has no `return`, so no queue will ever bid",
            InputWarning,
            stacklevel=2,
        )
    return Policy.from_function(function, name, fingerprint)


def _forgets_to_return(text: str) -> bool:
    return any(
        not any(isinstance(inner, ast.Return | ast.Raise) for inner in ast.walk(node))
        for node in ast.parse(text).body
        if isinstance(node, ast.FunctionDef) and node.name == "index"
    )


class _FileFunction:
    """A file's index function. It is pickled as its text, since no other process can import it."""

    def __init__(self, filename: str, text: str) -> None:
        self._source = filename, text
        self.__wrapped__ = _index_in(_run(filename, text), filename)

    def __call__(self, replica: Replica, queue: QueueState) -> float | None:
        return self.__wrapped__(replica, queue)

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), self._source

    def reloaded(self) -> Self:
        return type(self)(*self._source)


def _run(filename: str, text: str) -> types.ModuleType:
    module = types.ModuleType("whittlecdn_policy")
    module.__file__ = filename
    # A dataclass looks its module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(text, filename, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        place = f"{error.filename or filename}, line {error.lineno or 1}"
        raise PolicyError(f"{place}: {type(error).__name__}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        complaint = described(error)
        if isinstance(error, ImportError) and Path(filename).with_name(f"{error.name}.py").exists():
            complaint += "; a policy is one file, and cannot import those beside it"
        raise PolicyError(
            complaint if complaint.startswith(filename) else f"{filename}: {complaint}"
        ) from None
    return module


def _index_in(module: types.ModuleType, filename: str) -> IndexFunction:
    policy, index = getattr(module, "policy", None), getattr(module, "index", None)
    if isinstance(policy, Policy) and policy.index:
        return policy.index.function
    if not callable(index):
        raise InputError(f"{filename}: it must define a function `index(replica, queue)`")
    function: IndexFunction = index
    return function
