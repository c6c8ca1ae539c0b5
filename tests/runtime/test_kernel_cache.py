"""Compiled code is reused until something that it was compiled from changes."""

import importlib
import re
import subprocess
import sys

from support import ROOT

HEAD = "from causurv.runtime.kernels import kernel\n"
TOY = {
    "toy_constants": "SHIFT = 1\n",
    "toy_inner": HEAD + "from toy_constants import SHIFT\n@kernel\ndef f(x):\n    return 2 * x + SHIFT\n",
    "toy_outer": HEAD + "import toy_inner\n@kernel\ndef f(x):\n    return g(x)\n"
    "@kernel\ndef g(x):\n    return toy_inner.f(x)\n",
    "toy_apart": HEAD + "@kernel\ndef f(x):\n    return x\n",
}


def test_only_a_change_of_what_a_kernel_uses_recompiles_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def values_and_compilations(sources):
        for name, source in sources.items():
            (tmp_path / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        kernels = [importlib.import_module(name).f for name in ("toy_outer", "toy_apart")]
        found = [(one(10), len(one.stats.cache_misses)) for one in kernels]
        for name in TOY:
            del sys.modules[name]
        return found

    assert values_and_compilations(TOY) == [(21, 1), (10, 1)]
    assert values_and_compilations(TOY) == [(21, 0), (10, 0)]
    assert values_and_compilations({"toy_inner": TOY["toy_inner"].replace("2 *", "3 *")}) == [(31, 1), (10, 0)]
    assert values_and_compilations({"toy_constants": "SHIFT = 5\n"}) == [(35, 1), (10, 0)]
    inlined = TOY["toy_inner"].replace("import kernel", "import inlined").replace("@kernel", "@inlined")
    assert values_and_compilations({"toy_inner": inlined}) == [(25, 1), (10, 0)]
    assert values_and_compilations({"toy_inner": inlined.replace("2 *", "4 *")}) == [(45, 1), (10, 0)]


def test_no_private_part_of_numba_is_used():
    sources = [path.read_text() for path in (ROOT / "src").rglob("*.py")]
    imports = {line for source in sources for line in re.findall(r"(?:from|import) numba.*", source)}
    assert imports == {"import numba", "from numba.extending import is_jitted", "from numba.core import event"}


def test_kernels_run_where_numba_has_another_event_api_and_nothing_can_be_cached():
    code = """
import numba, sys
del numba.core.event
sys.modules["numba.core.event"] = None
njit = numba.njit
def without_a_folder(*given, cache=False, **options):
    if cache:
        raise RuntimeError("cannot cache function: no locator available")
    return njit(*given, **options)
numba.njit = without_a_folder
from causurv.runtime.kernels import kernel
def double(x):
    return 2 * x
double.__code__ = double.__code__.replace(co_filename=numba.__file__)
print(kernel(double)(21))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "42\n", done.stderr
