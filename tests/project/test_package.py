import ast
import subprocess
import sys
import zipfile

import pytest

from samples import ROOT, python

LAYERS = ["isac_gym", "baselines/isac_baselines", "agents/isac_agents", "scripts/isac_cli"]


@pytest.mark.parametrize("place", range(3))
def test_a_layer_imports_only_from_those_before_it(place):
    imported = set()
    for path in (ROOT / LAYERS[place]).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [a.name for a in node.names]
                )
                imported |= {name.partition(".")[0] for name in names}
    assert "numpy" in imported
    assert not imported & {layer.rpartition("/")[2] for layer in LAYERS[place + 1 :]}


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_with_no_torch(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    packages = {path.parent.name for path in site.glob("*/py.typed")}
    assert (
        packages
        == {path.name for path in site.glob("*[!o]")}
        == {n.rpartition("/")[2] for n in LAYERS}
    )
    # Python runs this at the start of every process, the workers too.
    (site / "sitecustomize.py").write_text(
        "import sys\n"
        "class Absent:\n"
        "    def find_spec(self, name, *_):\n"
        "        if name in ('torch', 'stable_baselines3'):\n"
        "            raise ModuleNotFoundError(name)\n"
        "sys.meta_path.insert(0, Absent())\n"
    )
    code = """
        import sys, isac_cli.main
        sys.stderr = sys.stdout
        print(isac_cli.__file__)
        run = lambda line: isac_cli.main.main(line.split())
        assert run("benchmark paper-single --references whittle --out b") == 0
        assert run("train paper-single --agent ppo --out r") == 1
    """
    lines = python(code, tmp_path, PYTHONPATH=str(site)).splitlines()
    assert lines[0].startswith(str(site))
    assert "isac-gym[agents]" in lines[-1]
    assert (tmp_path / "b/report.html").exists()
