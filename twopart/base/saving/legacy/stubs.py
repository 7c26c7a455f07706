"""Objects that note how a pickle would have built something, and do nothing else."""

from __future__ import annotations

from typing import Any, ClassVar


class Stub:
    """A call of the class or function `module`.`name`, and the state that its result was given."""

    module: ClassVar[str]
    name: ClassVar[str]
    args: tuple[Any, ...]
    state: Any = None

    def __new__(cls, *args: object) -> Stub:
        stub = super().__new__(cls)
        stub.args = args
        return stub

    def __setstate__(self, state: object) -> None:
        self.state = state


def stub_class(module: str, name: str) -> type[Stub]:
    """What an unpickler is handed for `module`.`name`."""
    return type(name, (Stub,), {"module": module, "name": name})


class UnreadableError(ValueError):
    """A pickled value needs a library or a class that is not installed."""
