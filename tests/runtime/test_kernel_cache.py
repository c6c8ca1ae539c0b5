"""Compiled code is reused until something that it was compiled from changes."""

import importlib
import os
import re
import subprocess
import sys

import pytest
from support import ROOT

from causurv.runtime.kernel_folders import cache_setting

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


posix_only = pytest.mark.skipif(os.name == "nt", reason="Owners and permissions are POSIX's.")


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Sources, a home and a temporary folder under which nothing can be made. Files block even root."""
    (tmp_path / "install").mkdir()
    (tmp_path / "install" / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    for name in ("HOME", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path / "blocked" / name))
    for name in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "install"


def setting(sources, chosen=""):
    return cache_setting.__wrapped__(sources, str(chosen))


@posix_only
def test_the_first_folder_that_can_be_written_is_taken(install, tmp_path, monkeypatch):
    assert setting(install) is None
    for name, folder in [
        ("TMPDIR", f"causurv-{os.geteuid()}"),
        ("HOME", ".cache/causurv"),
        ("XDG_CACHE_HOME", "causurv"),
    ]:
        (tmp_path / name).mkdir(mode=0o700)
        monkeypatch.setenv(name, str(tmp_path / name))
        assert setting(install) == setting(install, tmp_path / "blocked") == str(tmp_path / name / folder)
        assert (tmp_path / name / folder).stat().st_mode & 0o777 == 0o700
    (install / "__pycache__").unlink()
    assert setting(install) == ""
    assert setting(install, tmp_path / "chosen") == str(tmp_path / "chosen")


@posix_only
@pytest.mark.parametrize("fault", [None, "open", "link", "another's", "movable", "relative"])
def test_a_folder_that_is_not_private_is_not_taken(install, tmp_path, monkeypatch, fault):
    user = os.geteuid() + (fault == "another's")
    monkeypatch.setattr(os, "geteuid", lambda: user)
    monkeypatch.chdir(tmp_path)
    shared, folder = tmp_path / "shared", tmp_path / "shared" / f"causurv-{user}"
    folder.mkdir(parents=True)
    folder.chmod(0o777 if fault == "open" else 0o700)
    shared.chmod(0o777 if fault == "movable" else 0o1777)
    if fault == "link":
        folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    monkeypatch.setenv("TMPDIR", "shared" if fault == "relative" else str(shared))
    assert setting(install) == (None if fault else str(folder))


@posix_only
def test_a_read_only_install_compiles_once_or_says_that_it_cannot(install, tmp_path, monkeypatch):
    (install / "toy.py").write_text('__name__ = "causurv.toy"\n' + TOY["toy_apart"])
    code = "import sys, numba, toy; sys.modules['causurv.toy'] = toy; print(toy.f(3), repr(numba.config.CACHE_DIR))"

    def said():
        done = subprocess.run([sys.executable, "-c", code], cwd=install, capture_output=True, text=True)
        assert done.stdout == "3 ''\n", done.stderr
        return done.stderr

    message = said()
    assert "every run will wait" in message and "NUMBA_CACHE_DIR" in message and "only the first" not in message
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert "only the first run waits" in said()
    assert said() == ""
