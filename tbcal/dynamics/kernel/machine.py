"""LLVM's text as a function that XLA can call, with no C compiler."""

import ctypes
import hashlib
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax

from .assembly import Module

# The offsets below follow from these first fields of XLA's structures.
_FIELDS = {
    "CallFrame": "struct_size extension_start api ctx stage args rets",
    "Args": "struct_size extension_start size types args",
    "Rets": "struct_size extension_start size types rets",
    "Buffer": "struct_size extension_start dtype data rank dims",
    "(?:Extension_Base|InternalExtension)": "struct_size type next",
    "Api_Version": "struct_size extension_start major_version minor_version",
    "Metadata": "struct_size api_version traits",
    "Metadata_Extension": "extension_base metadata",
}
_ARGUMENTS, _RESULTS, _DATA, _DIMS = 9, 14, 3, 5  # in words of eight bytes
_lock = threading.Lock()
_engines: dict[str, Any] = {}  # which own the code, for as long as XLA may call it


@cache
def interface() -> tuple[int, ...] | None:
    """The version of XLA's foreign function interface, if it is laid out as we expect."""
    path = Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h"
    header = re.sub(r"//.*", "", path.read_text(encoding="utf-8")) if path.is_file() else ""
    for name, fields in _FIELDS.items():
        found = re.search(rf"struct XLA_FFI_{name} \{{(.*?)\}}", header, re.DOTALL)
        names = re.findall(r"(\w+);", found[1]) if found else []
        if (names if name in ("Args", "Rets") else names[: len(fields.split())]) != fields.split():
            return None
    version = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return (
        tuple(map(int, version))
        if len(version) == 2 and ctypes.sizeof(ctypes.c_void_p) == 8
        else None
    )


@cache
def _host() -> tuple[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def native_lanes() -> int:
    """The doubles in this processor's widest vector."""
    features = _host()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@contextmanager
def handler(m: Module, arguments: int, results: int) -> Iterator[tuple[str, list[str]]]:
    """The block is what XLA calls. It gets the first argument's length, and each buffer's data."""
    major, minor = interface() or ()
    with m.function("ptr @handler(ptr %frame)"):
        extension = m.load("%frame", 1, "ptr")
        m.lines += [
            f"br i1 {m.emit(f'icmp eq ptr {extension}, null')}, label %call, label %other",
            "other:",
        ]
        asked = m.emit(f"icmp eq i32 {m.load(extension, 2, 'i32')}, 1")
        m.lines += [f"br i1 {asked}, label %describe, label %call", "describe:"]
        metadata = m.load(extension, 3, "ptr")
        for position, value in ((2, 24), (3, 0), (4, 0), (5, 0), (6, major), (7, minor), (8, 0)):
            m.lines.append(f"store i32 {value}, ptr {m.at(metadata, position, 'i32')}")
        m.lines += ["ret ptr null", "call:"]
        lists = [
            (m.load("%frame", _ARGUMENTS, "ptr"), arguments),
            (m.load("%frame", _RESULTS, "ptr"), results),
        ]
        buffers = [m.load(each, i, "ptr") for each, count in lists for i in range(count)]
        yield (
            m.load(m.load(buffers[0], _DIMS, "ptr"), 0, "i64"),
            [m.load(each, _DATA, "ptr") for each in buffers],
        )
        m.lines.append("ret ptr null")


@contextmanager
def counting(m: Module, count: Any) -> Iterator[str]:
    """The block is repeated, and gets each number below `count`."""
    name = f"loop{len(m.lines)}"
    m.lines += [f"br label %{name}.start", f"{name}.start:", f"br label %{name}", f"{name}:"]
    number = m.emit(f"phi i64 [0, %{name}.start], [%{name}.next, %{name}.again]")
    m.lines += [
        f"br i1 {m.emit(f'icmp slt i64 {number}, {count}')}, label %{name}.body, label %{name}.end",
        f"{name}.body:",
    ]
    yield number
    m.lines += [f"br label %{name}.again", f"{name}.again:", f"%{name}.next = add i64 {number}, 1"]
    m.lines += [f"br label %{name}", f"{name}.end:"]


def registered(m: Module) -> str:
    """Compile a module, and give the name by which XLA knows its handler."""
    import llvmlite.binding as llvm

    text = "\n".join(m.lines)
    name = f"tbcal_{hashlib.blake2b(text.encode(), digest_size=12).hexdigest()}"
    with _lock:
        if name not in _engines:
            processor, features = _host()
            target = llvm.Target.from_default_triple()
            machine = target.create_target_machine(
                cpu=processor, features=features, opt=1, jit=True
            )
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
            engine.finalize_object()
            address = ctypes.c_void_p(engine.get_function_address("handler"))
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address), platform="cpu")
            _engines[name] = engine
    return name
