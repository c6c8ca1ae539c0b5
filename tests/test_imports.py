"""No file imports itself by way of others, not even inside a function or for type checking."""

from graphlib import CycleError, TopologicalSorter

import grimp


def cycle_in(graph):
    """Modules of which each imports the next, the last being the first again. Empty if there are none."""
    imports = {module: graph.find_modules_directly_imported_by(module) for module in sorted(graph.modules)}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def test_no_files_import_each_other():
    graph = grimp.build_graph("causurv", exclude_type_checking_imports=False, cache_dir=None)
    assert graph.direct_import_exists(importer="causurv.options", imported="causurv.input_types")
    cycle = cycle_in(graph)
    assert not cycle, " imports ".join(cycle)


def test_a_long_cycle_through_hidden_imports_is_found(tmp_path, monkeypatch):
    package = tmp_path / "circular"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "a.py").write_text("import circular.b\n")
    (package / "b.py").write_text("def late():\n    import circular.c\n")
    (package / "c.py").write_text("from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import circular.a\n")
    monkeypatch.syspath_prepend(tmp_path)
    graph = grimp.build_graph("circular", exclude_type_checking_imports=False, cache_dir=None)
    assert set(cycle_in(graph)) == {"circular.a", "circular.b", "circular.c"}
