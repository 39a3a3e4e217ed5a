from graphlib import TopologicalSorter

import grimp


def test_fem_has_no_import_cycle_even_for_type_checking():
    graph = grimp.build_graph("spod_fenicsx", exclude_type_checking_imports=False, cache_dir=None)
    modules = graph.find_descendants("spod_fenicsx.fem")
    imports = {module: graph.find_modules_directly_imported_by(module) & modules for module in modules}
    assert set(TopologicalSorter(imports).static_order()) == modules
