"""Compiled code is reused until something that it was compiled from changes."""

import importlib
import sys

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
