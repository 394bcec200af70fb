import ast
import graphlib
from pathlib import Path

import pytest

import lgmm_ppl as lgmm

ROOT = Path(__file__).parents[1]
LAYERS = ["support", "data", "model", "likelihood", "estimation", "fitting", "order", "posterior", "screening"]
LAYERS += ["report", "power", "analysis", "sensitivity", "alternatives", "simulate", "cli"]
ARRAYS_ONLY = ["pandas", "lgmm_ppl.data"]
BANNED = {"data": ["jax", "numpyro"], "model": ARRAYS_ONLY, "likelihood": ARRAYS_ONLY, "estimation": ARRAYS_ONLY}


def imports(*patterns):
    nodes = [
        node
        for pattern in patterns
        for path in ROOT.glob(pattern)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    ]
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {
        f"{node.module}.{alias.name}" for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
    }


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    banned = [f"lgmm_ppl.{later}." for later in LAYERS[LAYERS.index(layer) + 1 :]]
    banned += BANNED.get(layer, [])
    found = imports(f"lgmm_ppl/{layer}/**/*.py", f"lgmm_ppl/{layer}.py")
    assert found and not [name for name in found if name.startswith(tuple(banned))]


def test_no_modules_import_each_other_even_within_a_folder():
    paths = [path.relative_to(ROOT) for path in ROOT.glob("lgmm_ppl/**/*.py") if path.stem != "__init__"]
    modules = {".".join(path.with_suffix("").parts): str(path) for path in paths}
    graph = {
        module: {used for name in imports(path) for used in (name, name.rpartition(".")[0]) if used in modules}
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules) > 50


def test_scripts_use_only_public_names():
    assert {
        name for name in imports("models/*.py", "inference/*.py", "examples/*.py") if name.startswith("lgmm_ppl")
    } == {"lgmm_ppl"}


def test_a_module_never_shadows_the_function_of_its_name():
    import lgmm_ppl.sensitivity
    import lgmm_ppl.simulate

    assert callable(lgmm_ppl.simulate) and callable(lgmm_ppl.sensitivity)
    assert sorted(lgmm._HOMES) == lgmm.__all__
