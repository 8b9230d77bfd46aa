"""Code as bytes, for a worker that shares no disk with the client."""

import pickle
import site
import sys
import sysconfig
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ..errors import InputError

_lock = threading.Lock()
_opened: dict[str, Any] = {}
_MOST_OPEN = 32


def pack(value: Any) -> bytes:
    """Anything from an installed package goes by name, and the user's own modules go whole."""
    with _lock:
        already = cloudpickle.list_registry_pickle_by_value()
        own = [module for module in _own_modules() if module.__name__ not in already]
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(value)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(
                f"The model cannot be sent to a worker: {error}. It must not hold an open file, "
                "a lock or a connection."
            ) from error
        finally:
            for module in own:
                cloudpickle.unregister_pickle_by_value(module)


def unpack(name: str, packed: bytes) -> Any:
    """The same object each time for the same `name`, so that what was compiled for it is kept."""
    with _lock:
        _opened[name] = _opened.pop(name) if name in _opened else pickle.loads(packed)
        if len(_opened) > _MOST_OPEN:
            del _opened[next(iter(_opened))]
        return _opened[name]


def _own_modules() -> list[ModuleType]:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    installed = tuple(str(form) for f in folders for form in (Path(f), Path(f).resolve()))
    return [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in ("tbcal", "__main__", "__mp_main__")
        and isinstance(module, ModuleType)
        and isinstance(file := vars(module).get("__file__"), str)
        and module.__name__ == name
        and file.endswith(".py")
        and not file.startswith(installed)
    ]
